"""Draws of missing cells."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from lrbayes._core.parallel import available_cores, one_blas_thread, run_all
from lrbayes._core.types import Floats, Label, Mask, Matrix, Rng
from lrbayes._data.codecs import Codec, Levels, Numbers
from lrbayes._data.incomplete import IncompleteTable
from lrbayes._engines.imputation import RowSampler
from lrbayes._models.bound import BoundModel, EncodedTable
from lrbayes._parts.joint import JointModel
from lrbayes._parts.part import Parameters
from lrbayes._parts.rows import CompletedRows
from lrbayes._posterior.posterior import Posterior
from lrbayes._tables import Cells

CELLS_IN_A_CHUNK = 2**19
_MOST_CELLS_TO_KEEP = 8e7  # over all m tables
_FEWEST_ROWS_FOR_THREADS = 4000


class Shift(NamedTuple):
    """Added to some of a column's missing cells: in its units, or for a discrete one in latent standard deviations."""

    delta: float
    rows: Mask  # (n,) of the whole table


def shifts_latent(codec: Codec) -> bool:
    """Whether the column is discrete, so that a `Shift` moves its latent value."""
    return not isinstance(codec, Numbers) or codec.scale.coarse


def numbers_of(codec: Codec, codes: Floats) -> Floats:
    """Codes as numbers: a level's value if it has one, or else its position."""
    if isinstance(codec, Levels):
        return np.array(codec.steps)[codes.astype(int)]
    return codec.values(codes) if isinstance(codec, Numbers) else codes


def _latent_sd(joint: JointModel, parameters: Parameters, column: int) -> float:
    """The standard deviation of a latent column, within and between the clusters."""
    gaussians = joint.components(parameters)
    weights = joint.weights(parameters)
    means = gaussians.mean[:, column]
    within = gaussians.entries(np.array([column]), np.array([column]))[:, 0]
    return float(np.sqrt(weights @ (within + (means - weights @ means) ** 2)))


class WantedCells:
    """Some rows of a table, from row `start` on, and which of their cells are wanted: the holes, unless named."""

    def __init__(self, bound: BoundModel, encoded: EncodedTable, start: int = 0, wanted: Cells | None = None) -> None:
        if not wanted:
            wanted = {label: np.flatnonzero(encoded.coded.holes(label)) for label in encoded.coded.codes}
        self.bound = bound
        self.start = start
        self.rows = {label: rows for label, rows in wanted.items() if len(rows)}
        self.sampler = RowSampler(bound.joint, encoded.rows)

    def positions(self) -> Cells:
        """The wanted cells' rows in the whole table."""
        return {label: (rows + self.start).astype(np.int32) for label, rows in self.rows.items()}

    def decode(
        self, completed: CompletedRows, parameters: Parameters, shifts: Mapping[Label, Shift] | None = None
    ) -> Cells:
        """The wanted cells' codes, from completed rows."""
        cells = {}
        for label, rows in self.rows.items():
            if shifts and label in shifts:
                span = self.bound.encoding.spans[label]
                own = completed.latent[rows, span.start : span.stop]
                cells[label] = self._shifted(label, own, parameters, shifts[label])
            else:
                cells[label] = self.bound.codes(label, completed, parameters, rows)
        return cells

    def _shifted(self, label: Label, latent: Matrix, parameters: Parameters, shift: Shift) -> Floats:
        """One column's wanted codes, from their latent values (cells, width), which may be overwritten."""
        encoding = self.bound.encoding
        deltas = shift.delta * shift.rows[self.start + self.rows[label]]
        if not shifts_latent(encoding.by_label[label]):
            return self.bound.decode(label, latent, parameters) + deltas
        latent[:, 0] += deltas * _latent_sd(self.bound.joint, parameters, encoding.spans[label].start)
        return self.bound.decode(label, latent, parameters)

    def sample(self, posterior: Posterior, draws: int, repeats: int, rng: Rng) -> Cells:
        """Codes (samples, cells) by column: `repeats` under each of so many draws, or more under each of fewer."""
        chosen = posterior.spread(draws)
        samples = []
        for index in chosen:
            parameters = posterior.at(index)
            chain = islice(self.sampler.chain(parameters, rng), repeats * draws // len(chosen))
            samples += [self.decode(completed, parameters) for completed in chain]
        return {label: np.array([sample[label] for sample in samples]) for label in self.rows}


def chunks_with_holes(posterior: Posterior, data: IncompleteTable, cells: int) -> Iterator[WantedCells]:
    """The table in pieces of about so many latent cells, less those that have no hole."""
    for start, encoded in posterior.chunks(data, max(1, cells // posterior.joint.n_columns)):
        wanted = WantedCells(posterior.bound, encoded, start)
        if wanted.rows:
            yield wanted


def join(chunks: Sequence[Cells], labels: Iterable[Label]) -> Cells:
    """Put each column's cells from several chunks end to end, along their last axis."""
    joined = {}
    for label in labels:
        pieces = [chunk[label] for chunk in chunks if label in chunk]
        if pieces:
            joined[label] = np.concatenate(pieces, -1)
    return joined


class DrawnCells(Sequence[Cells]):
    """The filled cells of m tables. Each follows from its own seed, so a large set is redrawn on demand."""

    def __init__(
        self,
        posterior: Posterior,
        data: IncompleteTable,
        m: int,
        seed: int,
        shifts: Mapping[Label, Shift] | None = None,
    ) -> None:
        self.posterior = posterior
        self.data = data
        self.seed = seed
        self.shifts = shifts
        self.indices = posterior.for_tables(m, seed)
        self._kept_chunks: list[WantedCells] | None = None
        if len(data) * posterior.joint.n_columns * m <= _MOST_CELLS_TO_KEEP:
            self._kept_chunks = list(self._chunks())
        self.rows = join([chunk.positions() for chunk in self._chunks()], posterior.encoding.spans)

    def _chunks(self) -> Iterable[WantedCells]:
        """The pieces of the table that have holes."""
        if self._kept_chunks is not None:
            return self._kept_chunks
        # Each chunk has a cost per column, so those of a wide table must not be short.
        cells = max(CELLS_IN_A_CHUNK, 2048 * self.posterior.joint.n_columns)
        return chunks_with_holes(self.posterior, self.data, cells)

    def settled(self) -> Sequence[Cells]:
        """The cells themselves, unless they are too many to keep."""
        if self._kept_chunks is None:
            return self
        threads = available_cores() if len(self.data) > _FEWEST_ROWS_FOR_THREADS else 1
        return run_all(self.__getitem__, [(table,) for table in range(len(self))], threads)

    def __len__(self) -> int:
        return len(self.indices)

    @one_blas_thread
    def __getitem__(self, table: int) -> Cells:  # type: ignore[override]
        parameters = self.posterior.at(self.indices[table])
        chunks = []
        for chunk in self._chunks():
            rng = np.random.default_rng([self.seed, 5, table, chunk.start, *self.data.batch])
            completed = next(chunk.sampler.chain(parameters, rng))
            chunks.append(chunk.decode(completed, parameters, self.shifts))
        codecs = self.posterior.encoding.by_label
        return {label: codecs[label].values(codes) for label, codes in join(chunks, codecs).items()}
