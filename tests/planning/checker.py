"""Draw a request for `design`, and check its answer with NumPy and CVXPY alone."""

import itertools
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import jaxalloc as ja
from jaxalloc.tables import files, output

LEVELS = {"a": [10.0, 12.5, 15.0, 17.5, 20.0], "b": [-1.0, 1.0], "c": ["u", "v"]}
MODELS = {
    "a + b + c": lambda t: [t.a, t.b, t.c == "v"],
    "a + b + c + a^2": lambda t: [t.a, t.b, t.c == "v", t.a**2],
    "a + b + c + a:b": lambda t: [t.a, t.b, t.c == "v", t.a * t.b],
}
FILTERS = ["a + 4*b <= 21", "a >= 12 or c == 'v'", "b < 0 or a <= 12.5 or a >= 17.5"]
BETA = [-2, 0.15, 0.4, -0.3, 0.002]


def candidates():
    frame = pd.DataFrame(itertools.product(*LEVELS.values()), columns=list(LEVELS))
    frame["cost"] = 1 + 0.3 * (frame.b > 0) + 0.6 * (frame.c == "v")
    frame["stock"] = np.where(frame.c == "v", np.where(frame.b > 0, 1, 3), np.nan)
    frame["needed"] = 1 * ((frame.a == 12.5) & (frame.b < 0))
    return frame


def draw(rng, criteria="DDAAII"):
    """The arguments of `design`. Each option is there by chance, so many pairs cannot work."""

    def maybe(chance, name, *choices):
        return {name: choices[rng.integers(len(choices))]} if rng.random() < chance else {}

    options = maybe(1, "model", *MODELS) | maybe(1, "criterion", *criteria)
    options |= maybe(0.85, "runs", 8, 10, 12, 12, 20, 20, "auto")
    options |= maybe(0.35, "where", *FILTERS) | maybe(0.3, "blocks", 2, 2, 3, 1)
    options |= maybe(0.25, "centre_runs", 1, 2, 4) | maybe(0.15, "repeats", False)
    options |= maybe(0.25, "upper", 2, 0.25, "stock") | maybe(0.12, "lower", "needed", 0.02)
    options |= maybe(0.3, "budget", {"cost": 30}, {"cost": 14.4})
    options |= maybe(0.3, "quota", "c=equal", "c>=u:60%", "c<=v:3", "c=u:0.25")
    options |= maybe(0.3, "family", "binomial", "poisson") | maybe(0.3, "existing", 1, 2)
    frame = candidates()
    if "family" in options:
        options["beta"] = BETA[: 1 + len(MODELS[options["model"]](frame))]
    if "existing" in options:
        earlier = frame.iloc[rng.choice(len(frame), 6)][list(LEVELS)]
        in_blocks = options["existing"] == 2
        options["existing"] = earlier.assign(block=[1, 1, 1, 2, 2, 2]) if in_blocks else earlier
    if rng.random() < 0.2:
        frame, options["ranges"] = frame[frame.a == 10].drop(columns="a"), {"a": (10, 20)}
    return {"frame": frame} | options


def check(options, folder):
    """None if the design is right, and the message if it is refused."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            found = ja.design(**options)
        except ValueError as error:
            return str(error)
        problem = Problem(options, found.table)
        problem.check_limits()
        assert found.runs == (problem.amounts.sum() if problem.whole else None)
        problem.check_figures(found.value, found.efficiency_bound)
        if problem.whole:
            check_report(found, options, problem.candidates, folder)
    return None


class Problem:
    """The request, over the candidates and the design's own rows, in each block."""

    def __init__(self, options, table):
        self.options, self.table = options, table
        self.whole = "runs" in options or "blocks" in options
        self.amounts = table.iloc[:, -1].to_numpy(float)
        listed = options["frame"]
        if "ranges" in options:  # a part of the grid that the search begins with
            listed = listed.merge(pd.DataFrame({"a": np.linspace(10, 20, 21)}), how="cross")
        self.listed = listed.query(options.get("where", "a == a"))
        own = table.drop(columns=["block", table.columns[-1]], errors="ignore")
        self.candidates = pd.concat([self.listed, own]).drop_duplicates(list(LEVELS))
        self.earlier = options.get("existing", pd.DataFrame(columns=list(LEVELS)))
        old = self.earlier["block"] if "block" in self.earlier else np.zeros(len(self.earlier), int)
        self.earlier = self.earlier.assign(block=old)
        is_blocked = "blocks" in options or self.earlier.block.nunique() > 1
        assert ("block" in table) == is_blocked
        first = 1 + max(old, default=0)
        self.new_blocks = list(range(first, first + options.get("blocks", 1)))
        self.blocks = [*self.new_blocks, *sorted(set(old))] if is_blocked else []
        self.offered = pd.concat([self.candidates.assign(block=n) for n in self.new_blocks])

    def limits(self, rows, amounts):
        """Each as (used, least, most), for numbers or for CVXPY's variables."""
        options, total = self.options, amounts @ np.ones(len(rows))
        runs = options.get("runs")
        sized = "budget" in options or options.get("quota") == "c<=v:3" or runs == "auto"
        if isinstance(runs, int) or not sized:
            yield total, runs or 1, runs or 1
        if "budget" in options:
            yield amounts @ rows.cost.to_numpy(), -np.inf, options["budget"]["cost"]
        if "quota" in options:
            at_u = amounts @ (rows.c == "u").to_numpy(float)
            yield {
                "c=equal": (at_u - total / 2, 0, 0),
                "c>=u:60%": (at_u - 0.6 * total, 0, np.inf),
                "c<=v:3": (total - at_u, -np.inf, 3),
                "c=u:0.25": (at_u - total / 4, 0, 0),
            }[options["quota"]]
        for place, block in enumerate(self.new_blocks if "blocks" in options else ()):
            size = len(range(place, runs, options["blocks"]))
            yield amounts @ (rows.block == block).to_numpy(float), size, size
        central = (rows.b.abs() < 1).to_numpy(float)  # no candidate is, so the centre is added
        count = options.get("centre_runs", 0)
        yield amounts @ central, count, count
        for block in self.new_blocks if "blocks" in options else ():
            inside = central * (rows.block == block).to_numpy()
            yield amounts @ inside, count // options["blocks"], np.inf
        ours, theirs = (table[list(LEVELS)].to_numpy() for table in (rows, self.candidates))
        same = (ours[:, None] == theirs).all(-1).astype(float)
        least, most = np.array([self.bounds(row) for _, row in self.candidates.iterrows()], float).T
        yield amounts @ same, least, most

    def bounds(self, candidate):
        def given(name, blank):
            value = self.options.get(name, blank)
            value = candidate[value] if isinstance(value, str) else value
            if self.whole and 0 < value < 1:
                return value * self.options["runs"]
            return blank if np.isnan(value) else value

        lower, upper = given("lower", 0), given("upper", np.inf)
        if not self.options.get("repeats", True) and abs(candidate.b) == 1:
            was_run = (self.earlier[list(LEVELS)] == candidate[list(LEVELS)]).all(axis=1).any()
            upper = min(upper, 0 if was_run else 1)
        return (np.ceil(lower), np.floor(upper)) if self.whole else (lower, upper)

    def check_limits(self):
        table = self.table
        if "where" in self.options:
            assert len(table.query(self.options["where"])) == len(table)
        assert table.a.between(10, 20).all()
        assert set(table.get("block", self.new_blocks)) == set(self.new_blocks)
        for used, least, most in self.limits(table, self.amounts):
            assert np.all((least - 1e-9 <= used) & (used <= most + 1e-9))

    def rows(self, table, blocks=True):
        """One run's information factor. The blocks' effects sum to zero."""
        table = table.astype({"a": float, "b": float})
        rows = np.column_stack([np.ones(len(table)), *MODELS[self.options["model"]](table)])
        root = np.ones(len(table))
        if "family" in self.options:
            odds = np.exp(rows @ self.options["beta"])
            root = odds**0.5 / (1 + odds if self.options["family"] == "binomial" else 1)
        effects = [
            (table.block == block).to_numpy(float) - (table.block == self.blocks[-1]).to_numpy()
            if blocks
            else 0 * root
            for block in self.blocks[:-1]
        ]
        return np.column_stack([rows, *effects]) * root[:, None]

    def target(self):
        """K, for the criterion's function of K'M⁻¹K."""
        letter, terms = (
            self.options["criterion"],
            1 + len(MODELS[self.options["model"]](self.table)),
        )
        width = terms + len(self.blocks[:-1])
        if letter in "DAE":
            return np.eye(width)[:, int(len(self.blocks) > 1) : terms]
        points = self.candidates if "centre_runs" in self.options else self.listed
        rows = self.rows(points, blocks=False)
        return rows.T / (len(rows) ** 0.5 if letter == "I" else 1)

    def loss(self, rows, amounts):
        """It halves when the information doubles."""
        earlier, target = self.rows(self.earlier), self.target()
        covariance = target.T @ np.linalg.solve(
            earlier.T @ earlier + rows.T * amounts @ rows, target
        )
        return {
            "D": lambda: np.linalg.det(covariance) ** (1 / len(covariance)),
            "E": lambda: np.linalg.eigvalsh(covariance)[-1],
            "G": lambda: np.diag(covariance).max(),
        }.get(self.options["criterion"], lambda: np.trace(covariance))()

    def check_figures(self, value, bound):
        letter = self.options["criterion"]
        if letter in "IG" and ("ranges" in self.options or "centre_runs" in self.options):
            return  # the predictions are then at points that the table does not show
        loss = self.loss(self.rows(self.table), self.amounts)
        shown = {"D": -np.log(loss) * self.target().shape[1], "E": 1 / loss}.get(letter, loss)
        assert_allclose(value, shown, rtol=1e-7, atol=1e-7)
        assert 0 < bound <= self.least_loss() / loss + 1e-5

    def least_loss(self):
        """That of the best design with fractional runs that CVXPY finds."""
        rows, earlier = self.rows(self.offered), self.rows(self.earlier)
        basis = np.linalg.inv(np.linalg.qr(np.vstack([rows, earlier]), mode="r"))
        rows, earlier, target = rows @ basis, earlier @ basis, basis.T @ self.target()
        amounts = cp.Variable(len(rows), nonneg=True)
        matrix = earlier.T @ earlier + rows.T @ cp.diag(amounts) @ rows
        rules = []
        for used, least, most in self.limits(self.offered, amounts):
            for sign, limit in ((-1, least), (1, most)):
                if len(finite := np.flatnonzero(np.isfinite(limit))):
                    rules.append(sign * (cp.vec(used, "C")[finite] - np.ravel(limit)[finite]) <= 0)
        letter, target = self.options["criterion"], target / np.linalg.norm(target)
        if letter == "D":
            target = np.linalg.qr(target)[0]
            information = cp.Variable((target.shape[1],) * 2, PSD=True)
            objective = cp.Maximize(cp.log_det(information))
            rules.append(matrix - target @ information @ target.T >> 0)
        elif letter == "E":
            level = cp.Variable()
            objective = cp.Maximize(level)
            rules.append(matrix - level * (target @ target.T) >> 0)
        elif letter == "G":
            objective = cp.Minimize(
                cp.maximum(*(cp.matrix_frac(column, matrix) for column in target.T))
            )
        else:
            objective = cp.Minimize(cp.matrix_frac(np.linalg.qr(target.T, mode="r").T, matrix))
        cp.Problem(objective, rules).solve(solver="CLARABEL")
        return self.loss(self.rows(self.offered), amounts.value)


def check_report(found, options, listed, folder):
    """A report of the written run sheet, after any earlier runs, agrees with the design's own."""
    path = str(folder / "runs.csv")
    output.write_table(found.run_sheet(), path)
    runs = files.read_table(path, files.Dialect())
    if "existing" in options:
        earlier = options["existing"]
        if "block" in runs and "block" not in earlier:
            earlier = earlier.assign(block=0)
        runs = pd.concat([earlier.assign(run=0), runs], ignore_index=True)
    assumed = {name: options[name] for name in ("model", "family", "beta") if name in options}
    own, theirs = found.report(), ja.report(runs, candidates=listed, **assumed)
    assert (own.runs, own.residual_df) == (theirs.runs, theirs.residual_df)
    if "ranges" not in options or own.factors == theirs.factors:
        assert_allclose(own.d_efficiency, theirs.d_efficiency)
        pd.testing.assert_frame_equal(
            own.terms.drop(columns="most_correlated"), theirs.terms.drop(columns="most_correlated")
        )
