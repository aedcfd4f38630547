description: My energy manager keeps red, also after its tunnel was cut.
sites:
  - ems: {program: [python3, examples/own_ems.py, "{lab}"]}
timeline:
  - {expect: power, min_w: 10000, within: 30s}
  - {do: phase, phase: red}
  - {expect: command, state: obeyed, within: 10s, during: 4s}
  - {fault: reset}
  - {expect: power, max_w: 0, within: 30s, during: 2s}
  - {expect: quota, grace: 3s}
