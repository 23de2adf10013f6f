"""How a study's analyses use their columns, checked together with its criteria and derived variables."""

from collections.abc import Sequence

from prftps_studies.computation import Analysis
from prftps_studies.formulas.derived import Derived
from prftps_studies.formulas.terms import Operation
from prftps_studies.selection import within


def check_uses(analyses: Sequence[Analysis], derived: Derived) -> None:
    """Hold the analyses to the study's types and limits. They must have been declared."""
    for analysis in analyses:
        with within(analysis):
            # Amounts, events and times have limits, which are numbers.
            numbers = [need.name for need in analysis.needs() if need.range_hint]
            for model in analysis.models():
                for variable in (model.outcome, *model.variables):
                    derived.admit(variable.name, variable.expression, is_number=bool(variable.knots))
                numbers += filter(None, [model.offset, model.time])
                if model.entry and model.time:  # which may both be dates, for time on the calendar
                    span = model.entry, model.time
                    derived.admit(f"Surv({model.entry}, {model.time}, ...)", Operation("<", span))
                    numbers = [name for name in numbers if name not in span]
            for name in numbers:
                derived.types.add(f"{name}, in {analysis.name}", name, is_number=True)
    derived.types.settle()
