# A made-up house for `smgwkit backtest --example-house`. Copy it, and pass the copy with --house.
yearly_load_kwh: 3500
connection_max_w: 30000
feed_in_eur_per_kwh: 0.08
tariff:
  supplier_ct_per_kwh: 1.5
  levies_ct_per_kwh: 6.3
  grid_fee_ct_per_kwh: 8.5
  vat_percent: 19
devices:
  - {kind: vehicle, id: car, energy_kwh: 9, efficiency: 0.9, arrival: "18:00", departure: "07:00"}
  - {kind: pv, id: roof, peak_w: 8000}
  - {kind: battery, id: battery, capacity_kwh: 8, stored_kwh: 4, max_charge_w: 4000, max_discharge_w: 4000}
  - kind: heat_pump
    id: heat pump
    max_w: 3500
    heat_loss_w_per_k: 150
    heat_capacity_kwh_per_k: 12
    indoor_c: 20
    min_c: 20
    max_c: 22
  - kind: appliance
    id: dishwasher
    earliest_start: "20:00"
    latest_end: "06:30"
    programme: [{minutes: 30, power_w: 1800}, {minutes: 60, power_w: 100}, {minutes: 15, power_w: 1800}]
  - kind: appliance
    id: washing machine
    earliest_start: "08:00"
    latest_end: "18:00"
    programme: [{minutes: 15, power_w: 2000}, {minutes: 75, power_w: 250}]
