"""One source for each variation, which is unfolded again."""

from itertools import islice

from qunfold.core.parallel import map_tasks
from qunfold.uncertainty.reported_bins import Uncertainty
from qunfold.uncertainty.source import Context, Source


class Systematics(Source):
    """The mean outer product of the shifts: of one side, of up and down, or of all members."""

    is_fitted = True

    def uncertainties(self, context: Context) -> dict[str, Uncertainty]:
        if not context.varied:
            return {}
        estimator = context.estimator
        problems = [side for sides in context.varied.values() for side in sides]
        unfolded = map_tasks(
            estimator.with_dataset, problems, context.settings.executor, "Variations"
        )
        shifts = (values - estimator.values for values in unfolded)
        entries = {}
        for name, sides in context.varied.items():
            of_sides, is_ensemble = islice(shifts, len(sides)), name in estimator.problem.ensembles
            entries[name] = estimator.bins.of_sides(of_sides, len(sides), is_ensemble)
        shifts.close()
        return entries
