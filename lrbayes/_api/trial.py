"""`lb.Trial`."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from lrbayes._api.imputations import Imputations, UserTable
from lrbayes._api.sensitivity import Sensitivity
from lrbayes._core.arguments import as_labels, check_label
from lrbayes._core.display import Displayed
from lrbayes._core.errors import DataError, check_choice, check_integer, check_number
from lrbayes._core.memory import check_size
from lrbayes._core.seeds import as_seed
from lrbayes._core.types import Label, Matrix, Seed
from lrbayes._data.containers import as_table
from lrbayes._tables import CompletedTables
from lrbayes._trials.analysis import TrialAnalysis
from lrbayes._trials.ancova import Ancova, Inference
from lrbayes._trials.deltas import position_of, read_deltas, read_grid
from lrbayes._trials.events import STRATEGIES, Strategy, dropouts, read_events
from lrbayes._trials.reading import TrialColumns, read_trial
from lrbayes.plots._style import Panels, Selection


class Trial(Displayed):
    """A randomised trial with a continuous outcome at several visits, for reference-based imputation.

    The outcomes are jointly normal, with effects of the arm and the covariates that differ by visit. A strategy says
    what happens after an intercurrent event, such as dropping out (Carpenter, Roger and Kenward 2013):

    - ``"mar"``: the subject goes on like their own arm.
    - ``"jump_to_reference"``: their mean is the reference arm's from then on.
    - ``"copy_reference"``: they are taken to have been in the reference arm all along.
    - ``"copy_increments"``: they keep what they have gained, and then change as the reference arm does.
    - ``"last_mean"``: their arm's mean at the visit before is carried forward, in the reference arm too.

    Parameters
    ----------
    data : table of shape (rows, columns)
        A row for each subject and visit, in any order. A missed visit has no row, or no outcome. It is never changed.
    subject, visit, outcome, arm : label
        The columns that hold these.
    reference : label
        The value of `arm` with which the others are compared.
    covariates : label or list of labels, optional
        Baseline columns, for both the imputation model and the ANCOVA. Text and categoricals become dummies.
    events : frame, optional
        The subject, the first affected visit and, optionally, a ``strategy`` that overrides a method's. Subjects that
        it lacks are missing at random. By default an event follows each subject's last observed visit. Outcomes after
        an event are analysed, but inform the imputation model only under ``"mar"``.
    visits : list of labels, optional
        From first to last. It is needed unless they are numbers, dates, ordered, or labels that differ in one number.
    covariance : {"shared", "by_arm"}
        With ``"by_arm"``, each arm has its own covariance, and its own effects of the covariates.
    random_seed : int or Generator, optional
        All strategies and deltas share their random numbers.

    Attributes
    ----------
    arms, visits : list of labels
        The reference arm comes first.

    Examples
    --------
    >>> trial = lb.Trial(lb.datasets.trial(), subject="patient", visit="week", outcome="change", arm="arm",
    ...                  reference="placebo", covariates=["baseline"], random_seed=1)
    >>> trial.effects("jump_to_reference")[["visit", "arm"]].iloc[-1].tolist()
    [np.int64(12), 'drug']
    """

    def __init__(
        self,
        data: UserTable,
        *,
        subject: Label,
        visit: Label,
        outcome: Label,
        arm: Label,
        reference: Label,
        covariates: object = None,
        events: UserTable = None,
        visits: Sequence[Label] | None = None,
        covariance: str = "shared",
        random_seed: Seed = None,
    ) -> None:
        named = {"subject": subject, "visit": visit, "outcome": outcome, "arm": arm, "reference": reference}
        for name, label in named.items():
            check_label(name, label)
        check_choice("covariance", covariance, ("shared", "by_arm"))
        frame = as_table(data).frame
        columns = TrialColumns(subject, visit, outcome, arm, tuple(as_labels(covariates, frame.columns)))
        self._data = read_trial(frame, columns, reference, visits)
        self._has_own_events = events is not None
        if events is None:
            read = dropouts(self._data)
        else:
            read = read_events(events if isinstance(events, pd.DataFrame) else as_table(events).frame, self._data)
        self._analysis = TrialAnalysis(self._data, read, covariance == "shared", as_seed(random_seed))
        self.arms = list(self._data.arms)
        self.visits = list(self._data.visits)

    def _check_tables(self, m: int, least: int) -> None:
        check_integer("m", m, least=least)
        check_size(24.0 * m * self._data.outcomes.size, f"{m:,} imputations", "Lower m")

    def _inference(self, strategy: str, method: str, m: int, prob: float) -> Inference:
        check_choice("method", method, ("rubin", "jackknife"))
        check_number("prob", prob, above=0, below=1)
        if method == "jackknife":
            return self._analysis.by_jackknife(Strategy.of(strategy))
        self._check_tables(m, least=2)
        return self._analysis.by_rubin(Strategy.of(strategy), m)

    def _by_visit(self, inference: Inference, contrasts: Matrix, deltas: Matrix, prob: float) -> pd.DataFrame:
        """A line for each visit and each of the last arms."""
        each = [inference.table(at, contrasts, deltas[[at]], prob) for at in range(len(self.visits))]
        table = pd.concat(each, ignore_index=True)
        table.insert(0, "visit", [visit for visit in self.visits for _ in contrasts])
        table.insert(1, "arm", self.arms[-len(contrasts) :] * len(self.visits))
        return table

    def effects(
        self,
        strategy: str = "mar",
        m: int = 500,
        *,
        method: str = "rubin",
        deltas: Mapping[Label, object] | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Each active arm less the reference at each visit, from an ANCOVA on the covariates.

        Parameters
        ----------
        strategy : str
            See `Trial`.
        m : int
            The number of imputations, for Rubin's rules.
        method : {"rubin", "jackknife"}
            Multiple imputation, or conditional means with the jackknife. Under a reference-based strategy, Rubin's
            variance stays near that under MAR, so its tests are conservative. The jackknife gives the estimator's
            sampling variance, which falls as more subjects drop out.
        deltas : dict, optional
            By arm, what is added to its imputed outcomes: a number, a dict by visit, or a list with one for each visit.
            It is not carried into later visits.
        prob : float
            The intervals' level.

        Returns
        -------
        DataFrame of shape (visits * active arms, 12)
            ``visit``, ``arm`` and the columns of `Pooled.table`.

        Examples
        --------
        >>> trial.effects("copy_reference", method="jackknife", deltas={"drug": {12: 2.0}}).shape
        (4, 12)
        """
        amounts = read_deltas(deltas, self._data)
        return self._by_visit(self._inference(strategy, method, m, prob), Ancova(self._data).effects, amounts, prob)

    def means(
        self,
        strategy: str = "mar",
        m: int = 500,
        *,
        method: str = "rubin",
        deltas: Mapping[Label, object] | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Each arm's least-squares mean at each visit, at the average baseline. The arguments are those of `effects`.

        Returns
        -------
        DataFrame of shape (visits * arms, 12)

        Examples
        --------
        >>> trial.means("jump_to_reference")["arm"].tolist()[:2]
        ['placebo', 'drug']
        """
        amounts = read_deltas(deltas, self._data)
        return self._by_visit(self._inference(strategy, method, m, prob), Ancova(self._data).means, amounts, prob)

    def imputations(
        self, strategy: str = "mar", m: int = 100, *, deltas: Mapping[Label, object] | None = None
    ) -> Imputations:
        """The completed trials, for any other analysis. The arguments are those of `effects`.

        Returns
        -------
        Imputations
            m pandas frames of shape (subjects * visits, columns), sorted by subject and visit. Only the outcome is
            imputed. A missed visit's row also has the columns that never change within a subject.

        Examples
        --------
        >>> responders = trial.imputations("jump_to_reference", m=20).assign(responds="change < -0.5 * baseline")
        >>> responders[0]["responds"].dtype
        dtype('bool')
        """
        self._check_tables(m, least=1)
        data = self._data
        amounts = read_deltas(deltas, data).T[data.arm_of]
        filled = (self._analysis.imputed(Strategy.of(strategy), m) + amounts)[:, data.missing]
        outcome = data.columns.outcome
        rows = {outcome: np.flatnonzero(data.missing)}
        return Imputations(CompletedTables(as_table(data.long), rows, [{outcome: cells} for cells in filled]))

    def tipping(
        self,
        strategy: str = "mar",
        m: int = 500,
        *,
        deltas: Mapping[Label, object],
        visit: Label = None,
        method: str = "rubin",
        prob: float = 0.95,
    ) -> Sensitivity:
        """The effects at one visit, over a grid of amounts that are added to the imputed outcomes.

        Parameters
        ----------
        deltas : dict
            A list of amounts for one arm, which gives a curve, or for each of two, which gives a map.
        visit : label, optional
            By default the last.
        strategy, m, method, prob
            As for `effects`.

        Returns
        -------
        Sensitivity
            Its terms are the active arms.

        Examples
        --------
        >>> result = trial.tipping("mar", deltas={"drug": range(0, 21, 2)})
        >>> result.tipping_point("drug") > 0
        True
        """
        data = self._data
        grid = read_grid(deltas, data)
        at = len(self.visits) - 1 if visit is None else position_of("visit", visit, self.visits)
        contrasts = Ancova(data).effects
        table = self._inference(strategy, method, m, prob).table(at, contrasts, grid.points, prob)
        names = ["delta"] if len(grid.arms) == 1 else [f"delta[{self.arms[arm]}]" for arm in grid.arms]
        table.insert(0, "term", self.arms[1:] * len(grid.points))
        for position, (name, arm) in enumerate(zip(names, grid.arms, strict=True), 1):
            table.insert(position, name, grid.points[:, arm].repeat(len(contrasts)))
        of_arms = f" in arm {self.arms[grid.arms[0]]!r}" if len(names) == 1 else ""
        unit = f"the units of {data.columns.outcome!r}{of_arms}"
        notes = [f"Each term is an arm less {self.arms[0]!r} at visit {self.visits[at]!r}, under {strategy!r}."]
        second = names[1] if len(names) > 1 else None
        return Sensitivity(
            table, names[0], [data.columns.outcome], unit, notes, second=second, origin_name="no delta", prob=prob
        )

    def _defined_strategies(self) -> list[str]:
        """Those that every subject's event allows, and that leave enough outcomes for the imputation model."""
        defined = []
        for name in STRATEGIES[1:]:
            with suppress(DataError):
                self._analysis._regressions(self._analysis.events.under(Strategy.of(name), self._data))
                defined.append(name)
        # It asks the least of the data, so if it is undefined, its error is the one to show.
        return ["mar", *defined]

    def plot(
        self,
        strategies: Selection = None,
        ax: Panels | None = None,
        *,
        m: int = 500,
        method: str = "rubin",
        deltas: Mapping[Label, object] | None = None,
        prob: float = 0.95,
    ) -> Panels:
        """Draw the arms' mean paths under each strategy; see `lb.plots.trial_means`.

        Examples
        --------
        >>> ax = trial.plot("jump_to_reference")
        """
        from lrbayes import plots

        return plots.trial_means(self, strategies, ax, m=m, method=method, deltas=deltas, prob=prob)

    def report(
        self,
        path: str | os.PathLike[str],
        strategy: str = "mar",
        m: int = 500,
        *,
        method: str = "rubin",
        deltas: Mapping[Label, object] | None = None,
        prob: float = 0.95,
    ) -> None:
        """Write one HTML page: the estimand, assumptions, methods, dropouts, effects, mean paths and tipping maps.

        Parameters
        ----------
        path : str or path
            It is written whole or not at all.
        strategy, m, method, prob
            Those of the main analysis, as for `effects`. The page also compares all strategies by both methods.
        deltas : dict, optional
            The grid of the map, as for `tipping`. By default it is chosen to reach the tipping point.

        Examples
        --------
        >>> trial.report("trial.html", "jump_to_reference")
        """
        from lrbayes._report import TrialOptions, write_trial_report

        write_trial_report(self, path, TrialOptions(strategy, m, method, prob), deltas)

    @property
    def counts(self) -> pd.DataFrame:
        """By arm and visit, how many subjects are ``observed`` and ``missing``, and how many have their ``event``.

        ``gaps`` are the missing outcomes before any event, and ``observed_after_event`` the observed ones from one on.

        Examples
        --------
        >>> int(trial.counts.loc[("drug", 12), ["observed", "missing"]].sum())
        100
        """
        data = self._data
        first = self._analysis.events.first_affected[:, None]
        positions = np.arange(len(self.visits))
        kinds = {
            "observed": ~data.missing,
            "missing": data.missing,
            "event": positions == first,
            "gaps": data.missing & (positions < first),
            "observed_after_event": ~data.missing & (positions >= first),
        }
        members = np.eye(len(self.arms), dtype=int)[data.arm_of].T
        index = pd.MultiIndex.from_product([self.arms, self.visits], names=["arm", "visit"])
        return pd.DataFrame({name: (members @ cells).ravel() for name, cells in kinds.items()}, index)

    def _describe(self) -> tuple[str, Sequence[str], pd.DataFrame | None]:
        data = self._data
        title = f"Trial of {len(data.subjects):,} subjects in {len(self.arms)} arms, at {len(self.visits)} visits"
        return title, [f"The outcome is {data.columns.outcome!r}, and the reference arm {self.arms[0]!r}."], self.counts
