"""Real stacks, sound and flawed: every verdict must be the one that another tool finds in the same run."""

import pytest

from support.stacks.cases import RECIPES, VARIANTS

pytestmark = pytest.mark.timeout(600)  # Java takes 15 s of CPU, and many times that on a loaded machine.


def differences(truth, results):
    return "\n".join(
        f"{name} is {' or '.join(sorted(true))}, but we say {results[name].status}: {results[name].detail}"
        for name, true in truth.items()
        if results[name].status not in true
    )


@pytest.mark.parametrize("case", RECIPES, ids=str)
async def test_a_recipe_fails_only_what_its_stack_cannot_do(case, trial):
    truth, results = await trial.truth(), await trial.check()
    failed = {name: each.detail for name, each in results.items() if each.status == "fail"}
    musts = {name for name in failed if results[name].check.level == "must"}
    if wrong := differences(truth, results):
        pytest.fail(wrong, pytrace=False)
    assert musts == set(case.cannot.split()), failed
    assert [name for name, each in results.items() if each.blocked] == []


@pytest.mark.parametrize("case", VARIANTS, ids=str)
async def test_a_changed_recipe_gets_the_true_verdicts(case, trial):
    truth = await trial.truth()
    assert [name for name in case.flaws.split() if "pass" in truth[name] or name in case.cannot.split()] == []
    if wrong := differences(truth, await trial.check(only=truth)):
        pytest.fail(wrong, pytrace=False)
