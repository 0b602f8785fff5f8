"""`pyomo-resilience demo`: a tour on the shipped plants."""

from functools import partial
from importlib import import_module
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

from pyomo_resilience.api.analysis import analyze
from pyomo_resilience.api.assessment import assess
from pyomo_resilience.check.verdicts import Verdict, weakest
from pyomo_resilience.design.optimization import optimize
from pyomo_resilience.model.safeguards import Alarm, Trip
from pyomo_resilience.model.scenarios import Scenario
from pyomo_resilience.reading.annotation.annotate import annotate
from pyomo_resilience.results.scenarios.assessment import Assessment


def _plant(name: str) -> Any:
    return import_module(f"pyomo_resilience.flowsheets.{name}")


def _heading(title: str) -> None:
    print(f"\n{title}\n{'=' * len(title)}\n", flush=True)


def _reactor_study() -> Assessment:
    reactor = _plant("cooled_reactor")
    model, stop = reactor.build(), {"reactor.feed": 0}
    annotate(model.reactor, **reactor.ANNOTATION, tags={"T": "TT-101"})
    guarded = partial(
        Scenario,
        alarms=[Alarm("TT-101", above="65 °C", delay="10 min", actions=stop, tag="TAH")],
        trips=[Trip("TT-101", above="70 °C", delay="20 s", actions=stop, tag="TSHH")],
    )
    scenarios = [
        guarded("Loss of cooling", causes={"reactor.valve": 0}),
        guarded("Rich feed", causes={"reactor.feed_conc": 3}),
        guarded("TT reads low", sensors={"TT-101": -30}, required="30 min"),
    ]
    return assess(model, scenarios, horizon="6 h")


def run_demo() -> Verdict:
    """Run the tour, and return its weakest verdict."""
    _heading("1. A reactor under PI control, with an operator and a trip that stop its feed")
    study = _reactor_study()
    print(study.to_text())
    _heading("2. A fault takes the heaters of two reactors in series, and they recover")
    report = analyze(_plant("two_cstr").annotated(), witnesses=True)
    print(report)
    _heading("3. The smallest pair of those reactors that rides out a 20 s fault")
    design = optimize(_plant("two_cstr").annotated_design())
    print(design)
    folder = Path(mkdtemp(prefix="resilience-demo-"))
    study["Loss of cooling"].plot(picture := folder / "loss-of-cooling.png")
    study.to_html(page := folder / "review.html")
    print(f"\nThe picture of the loss of cooling: {picture}\nIts review document: {page}")
    print("Next, annotate a unit of your own and run: pyomo-resilience assess FILE.py --sweep")
    return weakest(found.verdict for found in (study, report, design))
