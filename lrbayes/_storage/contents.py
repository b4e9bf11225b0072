"""What a file holds, turned into a manifest with groups of variables, and back."""

import json
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

from lrbayes._core.types import Floats
from lrbayes._data.containers import BlocksTable, Table, as_table
from lrbayes._data.dtypes import dtypes_for_declared_levels
from lrbayes._data.incomplete import IncompleteTable
from lrbayes._data.omics import AnnDataTable
from lrbayes._engines.draws import Draws, Trace
from lrbayes._posterior.posterior import Posterior
from lrbayes._posterior.record import FitRecord
from lrbayes._storage.imputed import Imputed, loaded_imputations, saved_imputations
from lrbayes._storage.schema import SCHEMA, TRACE, ImputationsManifest, Manifest, SavedFit
from lrbayes._storage.values import Packer

Groups: TypeAlias = Mapping[str, Mapping[str, Floats]]
"""Variables (chain, draw, ...), by the name of their group and their own."""

KINDS = ("fit", "imputations")


class Contents(NamedTuple):
    kind: str  # one of `KINDS`: what `lb.load` returns
    fits: Sequence[FitRecord]
    imputed: Imputed | None = None


def _native(table: Table) -> object:
    """The table in the container that it came in. An AnnData is kept as a frame, and a MuData as a dict of them."""
    if isinstance(table, AnnDataTable):
        return table.frame
    if isinstance(table, BlocksTable):
        return {name: _native(part) for name, part in table.parts.items()}
    return table.restore(table.frame, [])


def _as_saved(table: Table) -> tuple[str, bytes]:
    """What a file would hold of the table."""
    packer = Packer(SCHEMA)
    text = json.dumps(packer.pack(_native(table)))
    return text, bytes(packer.blob)


def _positions(tables: Sequence[Table]) -> dict[Table, int]:
    """Each table's position in a file. Equal ones share theirs: a fit from another process has a copy of the data."""
    distinct = list(dict.fromkeys(tables))
    if len(distinct) == 1:
        return {distinct[0]: 0}
    by_content: dict[tuple[str, bytes], int] = {}
    return {table: by_content.setdefault(_as_saved(table), len(by_content)) for table in distinct}


def _saved_fit(record: FitRecord, number: int, table: int) -> SavedFit:
    """The entry of a file's fit. The groups of all but the first carry its number."""
    suffix = f"_{number}" if number else ""
    return SavedFit(
        model=record.posterior.bound,
        seed=record.posterior.seed,
        method=record.method,
        diagnostics=record.diagnostics,
        n_rows=record.n_rows,
        tune=record.tune,
        thin=record.thin,
        n_partitions=record.n_partitions,
        table=table,
        not_applicable=dict(record.data.not_applicable),
        subgroups=dict(record.data.subgroups),
        draws=f"draws{suffix}",
        trace=f"trace{suffix}",
    )


def take_apart(contents: Contents) -> tuple[Manifest, Groups]:
    """The manifest, and the variables of the fits. A table that several share is kept once."""
    imputed = contents.imputed
    tables = [record.data.table for record in contents.fits]
    if imputed is not None:
        tables.append(imputed.tables.table)
    positions = _positions(tables)
    one_of_each = {position: table for table, position in positions.items()}
    natives = [_native(table) for table in one_of_each.values()]
    fits = []
    groups = {}
    for number, record in enumerate(contents.fits):
        fit = _saved_fit(record, number, positions[record.data.table])
        trace = record.posterior.draws.trace
        traced = {name: getattr(trace, field) for name, field in TRACE.items()}
        groups[fit.draws] = record.posterior.variables()
        groups[fit.trace] = {name: values for name, values in traced.items() if values is not None}
        fits.append(fit)
    if imputed is None:
        return Manifest(natives, fits), groups
    position = positions[imputed.tables.table]
    return ImputationsManifest(natives, fits, saved_imputations(imputed, position, natives[position])), groups


def _draws(fit: SavedFit, groups: Groups) -> Draws:
    """A fit's draws. A parameter that the file lacks takes its initial value."""
    variables = groups[fit.draws]
    chains_and_draws = next(iter(variables.values())).shape[:2]
    parameters = fit.model.joint.from_variables(variables, chains_and_draws)
    traced = groups[fit.trace]
    return Draws(parameters, Trace(**{field: traced[name] for name, field in TRACE.items() if name in traced}))


def put_together(manifest: Manifest, groups: Groups) -> Contents:
    """The inverse of `take_apart`."""
    tables = [as_table(table) for table in manifest.tables]
    records = []
    for fit in manifest.fits:
        table = tables[fit.table]
        table.wider = dtypes_for_declared_levels(fit.model.encoding, table.frame)
        record = FitRecord(
            posterior=Posterior(fit.model, _draws(fit, groups), fit.seed),
            data=IncompleteTable(table, fit.not_applicable, fit.subgroups),
            method=fit.method,
            diagnostics=fit.diagnostics,
            n_rows=fit.n_rows,
            tune=fit.tune,
            thin=fit.thin,
            n_partitions=fit.n_partitions,
        )
        records.append(record)
    if isinstance(manifest, ImputationsManifest):
        return Contents("imputations", records, loaded_imputations(manifest.imputations, tables))
    return Contents("fit", records)
