"""Missing cells: draws of them, and summaries of their posterior."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from lrbayes._core.parallel import available_cores, one_blas_thread, run_all
from lrbayes._core.types import Array, Label, Params, Rng
from lrbayes._data.codecs import Codec, Constant, Levels, Numbers
from lrbayes.inference._completion import Completer, memberships
from lrbayes.inference._shards import Shard
from lrbayes.models._design import Encoded
from lrbayes.results._posterior import Posterior, Subject

Cells = dict[Label, Array]

_CHUNK_CELLS, _KEPT_CELLS = 2**19, 2e7


class Shift(NamedTuple):
    """Added to some of a column's missing cells: in its units, or for a discrete one in latent standard deviations."""

    delta: float
    rows: Array  # a boolean for each row of the table


def shifts_latent(codec: Codec) -> bool:
    """Whether the column is discrete, so that a `Shift` moves its latent value."""
    return not isinstance(codec, Numbers) or codec.scale.coarse


class Targets:
    """Some rows of a table, and their cells that are wanted: the holes, unless others are named."""

    def __init__(self, posterior: Posterior, encoded: Encoded, start: int = 0, wanted: Cells | None = None) -> None:
        self.posterior, self.start = posterior, start
        wanted = wanted or {label: np.flatnonzero(encoded.holes(label)) for label in encoded.codes}
        self.rows = {label: rows for label, rows in wanted.items() if len(rows)}
        self.shard = Shard.of(encoded.rows)
        self.completer = Completer(posterior.joint, self.shard)

    def latents(self, params: Params, rng: Rng) -> Iterator[Array]:
        return (done.filled for done in self.completer.chain(params, rng))

    def decode(self, filled: Array, params: Params, shifts: Mapping[Label, Shift] | None = None) -> Cells:
        """The wanted cells' codes, from completed latent rows."""
        design, cells = self.posterior.design, {}
        for label, rows in self.rows.items():
            span, added = design.encoding.spans[label], 0.0
            latent = filled[rows, span.start : span.stop]
            if shifts and label in shifts:
                codec, added = (
                    design.encoding.by_label[label],
                    shifts[label].delta * shifts[label].rows[self.start + rows],
                )
                if shifts_latent(codec):
                    latent[:, 0] += added * self._latent_sd(params, span.start)
                    added = 0.0
            cells[label] = design.decode(label, latent, params) + added
        return cells

    def _latent_sd(self, params: Params, column: int) -> float:
        gaussians, weights = self.posterior.joint.components(params), params.get("weights", np.ones(1))
        mean, at = gaussians.mean[:, column], np.array([column])
        return np.sqrt(weights @ (gaussians.entries(at, at)[:, 0] + (mean - weights @ mean) ** 2))

    def sample(self, draws: int, repeats: int, rng: Rng) -> Cells:
        """Codes (samples, cells) by column. A point estimate makes up for its one draw by repeating it."""
        chosen, found = self.posterior.spread(draws), []
        for index in chosen:
            params = self.posterior.at(index)
            completions = islice(self.latents(params, rng), repeats * draws // len(chosen))
            found += [self.decode(filled, params) for filled in completions]
        return {label: np.array([one[label] for one in found]) for label in self.rows}


def _all_targets(posterior: Posterior, subject: Subject, cells: int) -> Iterator[Targets]:
    for start, encoded in posterior.chunks(subject, max(1, cells // posterior.layout.n_columns)):
        if (targets := Targets(posterior, encoded, start)).rows:
            yield targets


def _join(parts: Sequence[Cells], order: Any) -> Cells:
    pieces = {label: [part[label] for part in parts if label in part] for label in order}
    return {label: np.concatenate(own, -1) for label, own in pieces.items() if own}


def _positions(targets: Targets) -> Cells:
    return {label: (rows + targets.start).astype(np.int32) for label, rows in targets.rows.items()}


class Drawn(Sequence[Cells]):
    """The filled cells of m tables. Each follows from its own seed, so a large set is redrawn on demand."""

    def __init__(
        self, posterior: Posterior, subject: Subject, m: int, seed: int, shifts: Mapping[Label, Shift] | None = None
    ) -> None:
        self.posterior, self.subject, self.seed, self.shifts = posterior, subject, seed, shifts
        self.indices = posterior.for_tables(m, seed)
        small = len(subject) * posterior.layout.n_columns * m <= 4 * _KEPT_CELLS
        self.targets = list(self._targets()) if small else None
        # Threads only get in each other's way on a small table.
        self._threads = available_cores() if len(subject) > 4000 else 1
        self.rows = _join([_positions(targets) for targets in self._each()], posterior.encoding.spans)

    def _targets(self) -> Iterator[Targets]:
        # Each chunk has a cost per column, so those of a wide table must not be short.
        return _all_targets(self.posterior, self.subject, max(_CHUNK_CELLS, 2048 * self.posterior.layout.n_columns))

    def _each(self) -> Any:
        return self._targets() if self.targets is None else self.targets

    def settled(self) -> Sequence[Cells]:
        """The cells themselves, unless they are too many to keep."""
        if self.targets is None:
            return self
        return run_all(self.__getitem__, [(table,) for table in range(len(self))], self._threads)

    def __len__(self) -> int:
        return len(self.indices)

    @one_blas_thread
    def __getitem__(self, table: Any) -> Any:
        params, parts = self.posterior.at(self.indices[table]), []
        for targets in self._each():
            rng = np.random.default_rng([self.seed, 5, table, targets.start, *self.subject.batch])
            parts.append(targets.decode(next(targets.latents(params, rng)), params, self.shifts))
        codecs = self.posterior.encoding.by_label
        return {label: codecs[label].values(codes) for label, codes in _join(parts, codecs).items()}


def _mixture_quantile(weights: Array, mean: Array, sd: Array, prob: float, start: Array) -> Array:
    """Newton's method within a shrinking bracket, for each column of normal mixtures (components, cells)."""
    ends = mean + ndtri(prob) * sd
    low, high, x, open_ = ends.min(0), ends.max(0), start.copy(), np.arange(len(start))
    for _ in range(60):
        w, s = weights[:, open_], sd[:, open_]
        z = (x[open_] - mean[:, open_]) / s
        excess, density = (w * ndtr(z)).sum(0) - prob, (w * np.exp(-0.5 * z * z) / s).sum(0) / np.sqrt(2 * np.pi)
        low[open_], high[open_] = (
            np.where(excess < 0, x[open_], low[open_]),
            np.where(excess > 0, x[open_], high[open_]),
        )
        new = x[open_] - excess / (density + 1e-300)
        near = np.abs(excess) < 1e-5 * min(prob, 1 - prob)
        x[open_] = np.where(near | ((low[open_] < new) & (new < high[open_])), new, 0.5 * (low + high)[open_])
        if not len(open_ := open_[~near]):
            break
    return x


def _summarise_exactly(targets: Targets, draws: int, prob: float | None) -> Cells:
    """Given a draw and a cluster, a cell is normal; so its posterior is a known mixture of normals."""
    posterior, (rows, holes), joint = targets.posterior, targets.shard, targets.posterior.joint
    spans, codecs = posterior.encoding.spans, posterior.encoding.by_label
    i = np.concatenate(list(targets.rows.values()))
    j = np.concatenate(
        [np.full(len(own), min(spans[x].start, rows.values.shape[1] - 1)) for x, own in targets.rows.items()]
    )
    parts = []
    for index in posterior.spread(draws):
        params = posterior.at(index)
        gaussians, shares = joint.components(params), np.ones((len(rows), 1))
        if joint.k > 1:
            shares = memberships(gaussians, joint.log_prior_of_labels(params, rows), rows.values)
        shares[shares < 1e-3] = 0
        for k in np.flatnonzero(shares.any(0)).tolist():
            parts.append([shares[i, k], *(moment[i, j] for moment in gaussians.predict(rows.values, holes, k))])
    weights, mean, variance = np.array(parts).transpose(1, 0, 2)
    weights /= weights.sum(0)
    centre = (weights * mean).sum(0)
    lines = [centre, np.sqrt((weights * (variance + (mean - centre) ** 2)).sum(0))]
    for tail in () if prob is None else (0.5 - prob / 2, 0.5 + prob / 2):
        lines.append(
            _mixture_quantile(weights, mean, np.sqrt(variance) + 1e-150, tail, centre + ndtri(tail) * lines[1])
        )
    found, ends = {}, np.cumsum([len(own) for own in targets.rows.values()])
    for label, own in zip(targets.rows, np.split(np.array(lines), ends[:-1], axis=1), strict=True):
        codec: Any = codecs[label]
        offset, spread = (0.0, 0.0) if isinstance(codec, Constant) else (codec.scale.centre, codec.scale.spread)
        offset = float(codec.value) if isinstance(codec, Constant) and codec.numeric else offset
        own = own * spread + offset * (np.arange(len(own)) != 1)[:, None]
        found[label] = np.vstack([own[0], own])
    return found


def numbers_of(codec: Any, codes: Array) -> Array:
    """Codes as numbers: a level's value if it has one, or else its position."""
    if isinstance(codec, Levels):
        return np.array(codec.steps)[codes.astype(int)]
    return codec.values(codes) if isinstance(codec, Numbers) else codes


def _summarise_samples(targets: Targets, draws: int, prob: float | None) -> Cells:
    # Means settle sooner than quantiles.
    found, repeats = {}, 2 if prob is None else 8
    for label, codes in targets.sample(min(draws, 125), repeats, targets.posterior.rng(0, targets.start)).items():
        codec = targets.posterior.encoding.by_label[label]
        values = numbers_of(codec, codes)
        best = values.mean(0)
        if isinstance(codec, Levels):
            best = np.argmax([(codes == level).sum(0) for level in range(len(codec.levels))], 0)
        tails = np.quantile(values, [] if prob is None else [0.5 - prob / 2, 0.5 + prob / 2], 0, method="inverted_cdf")
        found[label] = np.vstack([best, values.mean(0), values.std(0), *tails])
    return found


@one_blas_thread
def summarise(posterior: Posterior, subject: Subject, prob: float | None) -> tuple[Cells, Cells]:
    """The holes' rows, and by column their lines: best code, mean, sd and, given `prob`, lower and upper."""
    exact = not posterior.layout.iterative and all(codec.linear for codec in posterior.encoding.codecs)
    # The draws differ little in a long table, so fewer of them are needed there.
    draws = int(np.clip(1e7 / len(subject) / posterior.layout.n_columns, 25, 400))
    per_cell = min(draws, posterior.size) * min(posterior.joint.k, 8) if exact else 300
    rows, lines = [], []
    for targets in _all_targets(posterior, subject, min(int(1e7 / per_cell), _CHUNK_CELLS)):
        rows.append(_positions(targets))
        lines.append((_summarise_exactly if exact else _summarise_samples)(targets, draws, prob))
    return _join(rows, posterior.encoding.spans), _join(lines, posterior.encoding.spans)


def best_table(posterior: Posterior, subject: Subject) -> Any:
    """The table in its own container, filled with posterior means or modes."""
    rows, lines = summarise(posterior, subject, None)
    values = {label: posterior.encoding.by_label[label].values(own[0]) for label, own in lines.items()}
    return subject.table.restore(subject.table.filled(rows, values), values)
