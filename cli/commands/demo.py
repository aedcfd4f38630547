"""`smgwkit demo`."""

from ..options import ResultFormat, ResultFormatOption
from ..scenarios import DEFAULT_REPORT, HksOption, PricesOption, ReportOption, SeedOption, run_and_report


def command(
    hks: HksOption = None,
    prices: PricesOption = None,
    seed: SeedOption = None,
    report: ReportOption = DEFAULT_REPORT,
    form: ResultFormatOption = ResultFormat.TEXT,
) -> None:
    """Run the evaluation of Kroener et al. (2020): an aEMP steers a charging car through a gateway.

    It is the bundled scenario `demo`, summed up by the paper's four criteria.
    """
    run_and_report("demo", hks=hks, prices=prices, seed=seed, report=report, form=form, by_criteria=True)
