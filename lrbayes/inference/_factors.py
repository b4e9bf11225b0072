"""The factor models: row = mean + loadings @ scores + noise, the scores N(0, I) about their cluster's centre.

Both updates are parameter-expanded. They first re-estimate the scores' covariance, and last their
location, and fold these into the loadings and the mean; the plain updates crawl in those directions.
"""

import numpy as np

from lrbayes._core.types import Array, Params, Rng
from lrbayes._kernels import factors as _factor_kernels
from lrbayes._kernels.linalg import cholesky, invert, log_det
from lrbayes.inference._gaussians import Dense, Gaussians, LowRank, Statistics, score_regression, scores_given_rows
from lrbayes.inference._noise import DiagonalNoise, FullNoise
from lrbayes.inference._structure import Penalty, Structure
from lrbayes.models._layout import Layout

_MOST_COLUMNS_TO_COMPRESS = 150


class Factors(Structure):
    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self.groups: list[DiagonalNoise | FullNoise] = [
            FullNoise(layout, block, f"noise_{b}") for b, block in enumerate(layout.blocks)
        ]
        if layout.diagonal:
            self.groups.append(DiagonalNoise(layout, layout.diagonal))
        self.mixed, self.eye = layout.n_clusters > 1, np.eye(layout.rank)
        self.pull, self.mean_precision = self.priors.cluster_scale**-2, self.priors.mean_scale**-2
        self.compressed = bool(layout.blocks) and layout.n_columns <= _MOST_COLUMNS_TO_COMPRESS
        columns = np.array([j for block in (*layout.blocks, layout.diagonal) for j in block])
        self.shape = _factor_kernels.Shape(
            columns, np.cumsum([0, *map(len, layout.blocks)]), self.floor, layout.isotropic,
            float(self.priors.mean_scale), layout.loading_variance, layout.loading_df,
            float(self.priors.noise_scale) ** -2, float(self.pull),
        )  # fmt: skip

    @property
    def dense(self) -> bool:
        return bool(self.layout.blocks)

    def rows_needed(self) -> int:
        return max((len(block) for block in self.layout.blocks), default=self.layout.rank) + 2

    def blank(self) -> Params:
        p, q = self.layout.n_columns, self.layout.rank
        params = {"mean": np.zeros(p), "loadings": np.zeros((p, q))}
        params["loading_covariance"] = self.layout.loading_variance * self.eye
        if self.mixed:
            params["centres"] = np.zeros((self.layout.n_clusters, q))
        for group in self.groups:
            params |= group.blank()
        return params

    def _means(self, params: Params) -> Array:
        mean = params["mean"][..., None, :]
        return mean + params["centres"] @ params["loadings"].mT if self.mixed else mean

    def components(self, params: Params) -> Gaussians:
        w, k = params["loadings"], self.layout.n_clusters
        if isinstance(self.groups[0], DiagonalNoise):
            noise = self.groups[0].variances(params)[..., None, :]
            return LowRank(self._means(params), w[..., None, :, :].repeat(k, -3), noise.repeat(k, -2))
        covariance = w @ w.mT
        for group in self.groups:
            group.add_to(covariance, params)
        return Dense(self._means(params), covariance[..., None, :, :])

    def _scaled_loadings(self, params: Params) -> Array:
        scaled = np.empty_like(params["loadings"])
        for group in self.groups:
            scaled[group.columns] = group.solve(params, params["loadings"][group.columns])
        return scaled

    def _score_offsets(self, params: Params, slopes: Array) -> Array:
        """What each cluster adds to its rows' scores, beyond the regression on (row - mean)."""
        return params["centres"] - params["centres"] @ (params["loadings"].T @ slopes)

    def scores(self, params: Params, filled: Array, memberships: Array, normals: Array) -> Array:
        """Scores of complete rows, given labels (n,) or cluster probabilities (n, k) and standard normals."""
        w, scaled = params["loadings"], self._scaled_loadings(params)
        scores = scores_given_rows(filled, params["mean"], w, scaled, normals)
        if self.mixed:
            offsets = self._score_offsets(params, score_regression(w, scaled)[0])
            scores += offsets[memberships] if memberships.ndim == 1 else memberships @ offsets
        return scores

    def draw_scores(self, params: Params, filled: Array, labels: Array, rng: Rng) -> Array:
        normals = rng.standard_normal((len(filled), self.layout.rank))
        return self.scores(params, filled, labels, normals) if normals.size else normals

    @property
    def needs_scores(self) -> bool:
        return self.mixed or not self.compressed

    def lift(self, params: Params, stats: Statistics) -> Statistics:
        (k, _, p), q = stats.xy.shape, self.layout.rank
        if not q or not (self.dense or self.mixed):
            return stats
        if not self.dense:
            shift = np.eye(q + 1)[None].repeat(k, 0)
            shift[:, 1:, 0] = params["centres"]
            return Statistics(shift @ stats.xx @ shift.mT, shift @ stats.xy, stats.yy)
        # Given the row, x = (1, scores) has the mean offset + row @ slopes, and a constant covariance.
        slopes, offset = np.zeros((p, q + 1)), np.ones((k, q + 1, 1))
        slopes[:, 1:], root = score_regression(params["loadings"], self._scaled_loadings(params))
        offset[:, 1:, 0] = -params["mean"] @ slopes[:, 1:]
        if self.mixed:
            offset[:, 1:, 0] += self._score_offsets(params, slopes[:, 1:])
        xy = offset @ stats.xy + slopes.T @ stats.yy
        xx = xy @ slopes + (stats.xx * offset + (stats.xy @ slopes).mT) @ offset.mT
        xx[:, 1:, 1:] += stats.xx * (root.T @ root)
        return Statistics(xx, xy, stats.yy)

    def _within(self, stats: Statistics, pull: float) -> tuple[Array, Array, Array]:
        """The scores' scatter about their shrunken cluster centres, those centres, and the rows behind each."""
        scatter, sums, rows = stats.xx[:, 1:, 1:].sum(0), stats.xx[:, 0, 1:], stats.counts[:, None] + pull
        centres = sums / rows
        return (scatter - centres.T @ sums if self.mixed else scatter), centres, rows

    def log_evidence(self, params: Params, stats: Statistics) -> float:
        scatter, _, rows = self._within(stats, self.pull)
        scale = scatter + self.layout.loading_variance * invert(params["loading_covariance"])[0]
        volume = (stats.counts.sum() + self.layout.loading_df) * log_det(scale)
        return -0.5 * (volume + self.layout.rank * np.log(rows / self.pull).sum())

    def _rounds(self, n: float) -> int:
        """Full noise can stand in for loadings, so these mix slowly; repeat their update while that is cheap."""
        if not self.compressed or not self.layout.rank:
            return 1
        p = self.layout.n_columns
        return int(np.clip(min(3 + 3 * n / p**2, 300 / p), 3, 12))

    def draw(self, params: Params, stats: Statistics, rng: Rng) -> Params:
        layout, p = self.layout, self.layout.n_columns
        square = (p, p) if self.dense else (0, 0)
        state = _factor_kernels.State(
            np.empty((layout.rank + 1, p)), params["loading_covariance"].copy(),
            params["centres"].copy() if self.mixed else np.zeros((1, layout.rank)),
            np.ones(p), np.zeros(square), np.zeros(square), np.empty(p), np.empty(len(layout.blocks)),
        )  # fmt: skip
        state.slopes[0], state.slopes[1:] = params["mean"], params["loadings"].T
        for b, group in enumerate(self.groups):
            state.noise_centre[group.columns] = params[group.centre]
            if isinstance(group, FullNoise):
                state.noise[group.square], state.strength[b] = params[group.name], params[group.strength]
            else:
                state.variances[group.columns] = params["noise"]
        _factor_kernels.update(state, self.shape, stats.for_kernels(), self._rounds(stats.counts.sum()), rng)
        new = {"mean": state.slopes[0], "loadings": state.slopes[1:].T.copy()}
        new["loading_covariance"] = state.loading_covariance
        for b, group in enumerate(self.groups):
            own = slice(1) if layout.isotropic else group.columns
            new[group.centre] = state.noise_centre[own]
            if isinstance(group, FullNoise):
                new[group.name], new[group.strength] = state.noise[group.square].copy(), state.strength[b]
            else:
                new["noise"] = state.variances[own]
        return new | {"centres": state.centres} if self.mixed else new

    def _ridge(self, params: Params, xx: Array, xy: Array) -> Array:
        """The mode of (mean, loadings)'. In the eigenbases of the design and the noise, its entries are independent."""
        sd = np.array([self.priors.mean_scale] + [np.sqrt(self.layout.loading_variance)] * self.layout.rank)[:, None]
        spectrum, turn = np.linalg.eigh(sd * xx * sd.T)
        white, spectrum = (sd * turn).T @ xy, spectrum.clip(0)[:, None]
        for group in self.groups:
            (variances, vectors), own = group.eigen(params), white[:, group.columns]
            part = (own if vectors is None else own @ vectors) / (spectrum + variances)
            white[:, group.columns] = part if vectors is None else part @ vectors.T
        return sd * turn @ white

    def _recentre(self, new: Params, xx: Array, mean_precision: float, pull: float) -> None:
        w = new["loadings"]
        rows, total = (
            (pull * len(new["centres"]), pull * new["centres"].sum(0)) if self.mixed else (xx[0, 0], xx[0, 1:])
        )
        shift = np.linalg.solve(
            rows * self.eye + mean_precision * (w.T @ w), mean_precision * (new["mean"] @ w) - total
        )
        new["mean"] = new["mean"] - w @ shift
        if self.mixed:
            new["centres"] = new["centres"] + shift

    def maximize(self, params: Params, stats: Statistics, penalty: Penalty) -> Params:
        layout, n, new = self.layout, stats.counts.sum(), {}
        pull, change = self.pull if penalty.active else 1e-10, np.eye(layout.rank + 1)
        if layout.rank:
            scatter, centres, _ = self._within(stats, pull)
            root = cholesky(scatter / n)
            if penalty.active:
                # The scores' covariance B solves n B + B (W'W / variance) B = scatter.
                stretched = params["loadings"] @ root
                spectrum, turn = np.linalg.eigh(stretched.T @ stretched / (n * layout.loading_variance))
                root = root @ (turn * np.sqrt(2 / (1 + np.sqrt(1 + 4 * spectrum.clip(0))))) @ turn.T
            change[1:, 1:] = np.linalg.inv(root)
            if self.mixed:
                new["centres"] = centres @ change[1:, 1:].T
        xx, xy, yy = change @ stats.xx.sum(0) @ change.T, change @ stats.xy.sum(0), stats.yy.sum(0)
        slopes = self._ridge(params, xx, xy) if penalty.active else np.linalg.solve(xx, xy)
        new["mean"], new["loadings"] = slopes[0], slopes[1:].T.copy()
        for group in self.groups:
            new |= group.maximize(group.residual(xx, xy[:, group.columns], yy, slopes[:, group.columns]), n, penalty)
        if layout.rank:
            self._recentre(new, xx, self.mean_precision * penalty.active, pull)
        return new

    def log_penalty(self, params: Params, counts: Array, penalty: Penalty) -> float:
        total = sum(group.log_penalty(params, counts.sum(), penalty) for group in self.groups)
        if penalty.active:
            total -= 0.5 * self.mean_precision * (params["mean"] ** 2).sum()
            total -= 0.5 * (params["loadings"] ** 2).sum() / self.layout.loading_variance
            if self.mixed:
                total -= 0.5 * self.pull * (params["centres"] ** 2).sum()
        return total
