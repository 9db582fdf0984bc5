# %% [markdown]
# # Two-stage models, solved exactly
#
# **What does a decision rule lose, and how is a two-stage model solved exactly?**
#
# The paper chooses every variable before the parameters are known. In logistics and power, most of them can wait. Here
# we open depots today and ship once the demand is known. We build column-and-constraint generation (Zeng and Zhao
# 2013), which is [Polak's loop](01_outer_approximation.ipynb) with a copy of the shipments for each scenario, and then
# compare its plan with those of static and affine rules.

# %% tags=["parameters"]
output_dir = ""
towns = 7
surges = 2  # towns whose demand may be high at once
seed = 0

# %%
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyomo.environ as pyo

import polysuperset as ps
from polysuperset.studies import style
from polysuperset.studies.answers import folded
from polysuperset.studies.outputs import Outputs
from polysuperset.studies.parameters import require_number

require_number("towns", towns, 3, 9, whole=True)
require_number("surges", surges, 1, 3, whole=True)
require_number("seed", seed, 0, 10**6, whole=True)
style.use()
out = Outputs("17_two_stage", output_dir)

# %% [markdown]
# ## 1. The model
#
# Each town $j$ usually wants $\bar d_j$, and in a surge up to $\bar d_j + \hat d_j$. The set $\mathcal U$ is a
# one-sided budget: the shares $(d_j - \bar d_j) / \hat d_j$ lie in $[0, 1]$, and add up to at most `surges`. Any town
# can have a depot. Today we choose which are open, $o$, and their stocks $x$. Once $d$ is known we choose the shipments
# $y$, and buy what is missing, $s$, at a high price:
#
# $$\min_{o,\, x}\; f \sum_i o_i + a \sum_i x_i + \max_{d \in \mathcal U} Q(x, d), \qquad 0 \le x_i \le \bar x\, o_i,$$
#
# $$Q(x, d) = \min_{y,\, s \ge 0} \Big\{ \sum_{ij} c_{ij} y_{ij} + p \sum_j s_j \;:\;
# \sum_j y_{ij} \le x_i,\;\; \sum_i y_{ij} + s_j \ge d_j \Big\}.$$
#
# $Q$ is the *recourse function*. We write the two stages apart, so that the second can be copied.

# %%
rng = np.random.default_rng(seed)
place = rng.uniform(0, 10, (towns, 2))
freight = 2 * np.linalg.norm(place[:, None] - place, axis=2)
usual, surge = rng.uniform(5, 15, towns).round(), rng.uniform(30, 50, towns).round()
opening, stocking, buying, largest = 20, 10, 60, 60
every = range(towns)


def first_stage():
    m = pyo.ConcreteModel()
    m.open = pyo.Var(every, domain=pyo.Binary)
    m.stock = pyo.Var(every, bounds=(0, None))
    m.room = pyo.Constraint(every, rule=lambda m, i: m.stock[i] <= largest * m.open[i])
    m.today = pyo.Expression(expr=opening * sum(m.open[:]) + stocking * sum(m.stock[:]))
    return m


def second_stage(block, stock, demand):
    block.ship = pyo.Var(every, every, bounds=(0, None))
    block.bought = pyo.Var(every, bounds=(0, None))
    block.supply = pyo.Constraint(every, rule=lambda b, i: sum(b.ship[i, :]) <= stock[i])
    block.served = pyo.Constraint(every, rule=lambda b, j: sum(b.ship[:, j]) + b.bought[j] >= demand[j])
    shipping = sum(freight[i, j] * block.ship[i, j] for i, j in block.ship)
    block.later = pyo.Expression(expr=shipping + buying * sum(block.bought[:]))


# %% [markdown]
# ## 2. The loop, by hand
#
# **Separation** finds the worst demand for a given stock. $Q$ is the optimum of a linear program whose right-hand side
# is $d$, so it is convex in $d$, and its maximum is at a vertex of $\mathcal U$. More demand never costs less, so we
# need try only the vertices at which exactly `surges` towns surge.

# %%
highs = pyo.SolverFactory("highs")
vertices = {high: usual + surge * np.isin(every, high) for high in combinations(every, surges)}


def recourse(stock, demand):
    m = pyo.ConcreteModel()
    second_stage(m, stock, demand)
    m.cost = pyo.Objective(expr=m.later)
    highs.solve(m)
    return m.cost()


def worst_case(stock):
    """The largest cost of the second stage, and the towns that then surge."""
    return max((recourse(stock, demand), high) for high, demand in vertices.items())


# %% [markdown]
# **The master problem** knows only the scenarios $d^1, \dots, d^k$ found so far, and has shipments for each:
#
# $$\min\; f \sum_i o_i + a \sum_i x_i + t \quad\text{subject to}\quad (y^l, s^l) \text{ serves } d^l \text{ from } x
# \text{ and costs at most } t, \quad l = 1, \dots, k.$$
#
# Each round adds constraints, and also columns. The master ignores the rest of the set, so its optimum is a lower
# bound. Its plan, with that plan's true worst case, is an upper bound. We stop when they meet.

# %%
master = first_stage()
master.worst = pyo.Var(bounds=(0, None))
master.cost = pyo.Objective(expr=master.today + master.worst)
master.copies, master.covered = pyo.Block(pyo.NonNegativeIntegers), pyo.ConstraintList()

rounds = []
lower, upper = 0, np.inf
while upper - lower > 1e-6 * lower:
    highs.solve(master, options={"mip_rel_gap": 1e-8})
    later, high = worst_case([master.stock[i].value for i in every])
    lower, upper = master.cost(), min(upper, master.today() + later)
    rounds.append({"lower": lower, "upper": upper, "surging towns": high})
    copy = master.copies[len(rounds)]
    second_stage(copy, master.stock, vertices[high])
    master.covered.add(copy.later <= master.worst)

by_hand = pd.DataFrame(rounds, index=pd.RangeIndex(1, len(rounds) + 1, name="round"))
by_hand.round(1)

# %% [markdown]
# ## 3. One call
#
# For `ps.solve` we state the model once, with the demand as a parameter, and name the variables that wait. It runs the
# same loop, but finds its first scenarios on the master's linear relaxation, so its bound starts high. Where the
# vertices are too many to try, it looks for bad ones by a local search, and proves only the last worst case.


# %%
def solved(budget=surges, **options):
    m = first_stage()
    m.demand = pyo.Param(every, initialize=dict(enumerate(usual)), mutable=True)
    second_stage(m, m.stock, m.demand)
    m.cost = pyo.Objective(expr=m.today + m.later)
    uncertainty = [(m.demand, ps.Budget(usual, surge, budget, down=0))]
    return m, uncertainty, ps.solve(m, uncertainty, second_stage=[m.ship, m.bought], **options)


model, uncertainty, exact = solved()
assert exact.status == "optimal" and np.isclose(exact.objective, by_hand.upper.iloc[-1], rtol=1e-5)
print(f"by hand {by_hand.upper.iloc[-1]:.2f}, ps.solve {exact.objective:.2f}")

# %%
own = exact.history[exact.history.phase == "recourse"]
fig, axes = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True)
for ax, title, plans, bounds in [
    (axes[0], "by hand", by_hand.upper, by_hand.lower),
    (axes[1], "ps.solve", own.objective, own.bound),
]:
    count = np.arange(1, len(plans) + 1)
    ax.plot(count, plans, "o-", label="best plan's worst case")
    ax.plot(count, bounds, "s--", label="bound for every policy")
    ax.set(title=title, xlabel="round", xticks=count, ylim=(0.7 * exact.objective, 1.7 * exact.objective))
axes[0].set_ylabel("cost")
axes[1].legend()
out.figure(fig, "two_stage_bounds")

# %% [markdown]
# ## 4. The scenarios that decide the plan
#
# `result.scenarios` lists the demands that the master needed, with the worst first. The map shows the stocks, and the
# shipments with which `result.policy` answers that worst demand.

# %%
worst = exact.scenarios.iloc[0]
answer = exact.policy(worst)
stocks = np.array([answer[f"stock[{i}]"] for i in every])

fig, ax = plt.subplots(figsize=(5.5, 4.5))
for i, j in model.ship:
    if i != j and (amount := answer[f"ship[{i},{j}]"]) > 1e-6:
        arrow = {"arrowstyle": "-|>", "linewidth": 0.5 + amount / 6, "color": "0.45", "shrinkB": 9}
        ax.annotate("", place[j], place[i], arrowprops=arrow)
ax.scatter(*place.T, s=25 * stocks, alpha=0.4, label="stock, by area")
ax.scatter(*place[worst.to_numpy() > usual].T, marker="*", s=140, zorder=4, label="surges")
for j in every:
    ax.annotate(str(j), place[j], xytext=(-16, 12), textcoords="offset points")
ax.set(aspect="equal", xticks=[], yticks=[], xlim=(-1.5, 11.5), ylim=(-1.5, 11.5))
ax.legend(loc="upper left", bbox_to_anchor=(1, 1), markerscale=0.6)
out.figure(fig, "two_stage_worst_scenario")

print(f"{len(exact.scenarios)} of {len(vertices)} vertices were needed.")
exact.scenarios.round().sort_values(list(exact.scenarios), ignore_index=True)  # several tie, so sort by demand

# %% [markdown]
# ## 5. What rules lose
#
# A *static* rule fixes the shipments today, so it must serve every town's surge at once. An *affine* rule makes each
# shipment an affine function of the demands, which takes one mixed-integer program and no loop. We try all three plans
# on fresh days. On each, a town surges with the probability that makes one surge a day the average, by a random share,
# so a few days lie outside the set.

# %%
results = {rule: solved(decision_rule=rule)[2] for rule in ("static", "affine")} | {"any policy": exact}

fresh = np.random.default_rng(seed + 1)
shares = (fresh.random((1000, towns)) < 1 / towns) * fresh.uniform(0.5, 1, (1000, towns))
days = usual + surge * shares
tried = {name: ps.simulate(model, uncertainty, days, result) for name, result in results.items()}

losses = pd.DataFrame(
    {
        "worst case": {name: result.objective for name, result in results.items()},
        "mean on fresh days": {name: table.objective.mean() for name, table in tried.items()},
        "% of days with a broken row": {name: 100 * (table.violation > 0).mean() for name, table in tried.items()},
    }
)
losses.insert(1, "% above the best", 100 * (losses["worst case"] / exact.objective - 1))
inside = shares.sum(axis=1) <= surges
assert losses["worst case"].round(3).is_monotonic_decreasing
assert all((table.objective[inside] <= results[name].objective + 1e-6).all() for name, table in tried.items())
print(f"{100 * (~inside).mean():.1f}% of the days lie outside the set.")
out.table(losses.round(1), "two_stage_rules")
out.record(seeds=seed, solvers=exact.solvers)
losses.round(1)

# %% [markdown]
# ## What we found
#
# The master problem needs only some of the vertices to find the best plan, since it chooses new shipments for
# each. A rule can only cost more in the worst case, and a static one costs far more. Outside the set an affine rule can
# ask for negative shipments or for stock that is not there, whereas a second stage that is solved again stays feasible
# whenever that is possible.
#
# ## Exercises

# %% [markdown] tags=["exercise"]
# **Exercise 1.** Let every town surge at once, with `solved(budget=towns)`. How much is waiting worth now, and why?

# %% tags=["answer"]
# Answer 1 (click to open)
in_a_box = {rule: solved(budget=towns, decision_rule=rule)[2].objective for rule in ("static", None)}
assert np.isclose(in_a_box["static"], in_a_box[None], rtol=1e-5)
folded(
    f"Nothing: the static plan costs {in_a_box['static']:.1f}, and the best policy {in_a_box[None]:.1f}.",
    "The set is now a box, and its corner with every surge is the worst case of every constraint at once.",
    "Shipments that serve that corner serve all other demands too.",
)

# %% [markdown] tags=["exercise"]
# **Exercise 2.** Keep the depots and stocks of the affine rule, but solve the shipments again for each demand, with
# `worst_case` from Section 2. How much of the rule's loss is due to its shipments, and how much to its stocks?

# %% tags=["answer"]
# Answer 2 (click to open)
kept = results["affine"].values
kept_stock = [kept[f"stock[{i}]"] for i in every]
mixed = opening * sum(kept[f"open[{i}]"] for i in every) + stocking * sum(kept_stock) + worst_case(kept_stock)[0]
assert exact.objective - 1e-2 <= mixed <= results["affine"].objective + 1e-2
folded(
    f"The rule's plan, with the best shipments, costs {mixed:.1f} at worst.",
    f"So its shipments lose {results['affine'].objective - mixed:.1f}, and its stocks {mixed - exact.objective:.1f}.",
)
