"""What the text of a Stan program shows, in stanc's format. These need no CmdStan."""

import pytest

from jaxnc.stan.priors import read_priors

pytestmark = pytest.mark.quick


def program(declared, *statements):
    blocks = {
        "data": ["int N;", "vector[N] y;"],
        "parameters": declared.replace("; ", ";\n").splitlines(),
        "model": statements,
    }
    return "\n".join(
        line
        for name, own in blocks.items()
        for line in (f"{name} {{", *(f"  {x}" for x in own), "}")
    )


@pytest.mark.parametrize(
    ("declared", "statements", "flat", "settled"),
    [
        ("real<lower=0> s;", ["s ~ normal(0, 1);"], "", ""),
        ("real<lower=0.0> s;", ["s ~ gamma(0.001, 0.001);"], "", "s"),
        ("real<lower=0, upper=10> s;", ["s ~ gamma(2, 1);"], "", ""),
        ("real<lower=0, upper=(N > 1 ? 2 : 3)> s;", ["y ~ normal(0, s);"], "", ""),
        ("ordered[3] s;", ["s ~ std_normal();"], "", ""),
        ("real<lower=0> s;", ["y ~ normal(0, s);"], "s", ""),
        ("real m, s;", ["m ~ normal(s, 1);", "target += normal_lpdf(y | m, exp(s));"], "s", "m"),
        ("real m;", ["y - m ~ std_normal();"], "m", ""),
        ("vector[3] m;", ["m[{1, 3}] ~ std_normal();", "m[{2}] ~ std_normal();"], "", ""),
        ("vector[N] m;", ["for (i in 1 : N) {", "  m[i] ~ normal(0, 1);", "}"], "", "m"),
        ("vector[N] m;", ["for (i in 2 : N) {", "  m[i] ~ normal(m[i - 1], 1);", "}"], "", ""),
        ("real m; real<lower=0> u;", ["m ~ std_normal();", "u ~ normal(m, 1);"], "", ""),
        ("real m; real u;", ["m ~ std_normal();", "u ~ normal(m, 1);"], "", "mu"),
    ],
)
def test_flat_priors_and_those_that_plainly_integrate_to_one(declared, statements, flat, settled):
    reading = read_priors(program(declared, *statements))
    assert reading.flat == set(flat) and reading.settled == set(settled)
    assert not reading.doubtful and not reading.mixed


@pytest.mark.parametrize(
    ("statements", "is_half"),
    [
        (["s ~ normal(0, 2);"], True),
        (["s ~ std_normal();"], True),
        (["target += student_t_lpdf(s | 3, 0, 2.5);"], True),
        (["target += cauchy_lpdf(s | 0.0, 5);"], True),
        (["s ~ normal(0.5, 2);"], False),
        (["s ~ student_t(3, 1, 0.1);"], False),
        (["s ~ normal(0, 2) T[0, ];"], False),
        (["s ~ normal(0, 2);", "target += log(2);"], False),
    ],
)
def test_a_plain_half_needs_no_integral(statements, is_half):
    reading = read_priors(program("real<lower=0> s;", *statements))
    assert reading.halved == set("s" * is_half) and not reading.settled


@pytest.mark.parametrize(
    ("statement", "part"),
    [
        ("target += normal_lpdf(s | 0, 1) - normal_lccdf(0 | 0, 1);", "prior"),
        ("target += log(2);", "doubtful"),
        ("target += -N * log(s);", "doubtful"),
        ("s ~ normal(y[1], 1);", "doubtful"),
        ("target += log_sum_exp(-square(y - s));", None),
        ("target += normal_lccdf(y[1] | 0, s);", None),
        ("1 ~ poisson(s);", None),
        ("target += normal_lpdf(s | 0, 1) + normal_lpdf(y | 0, s);", "mixed"),
        ("add_all_lp(y, s);", "mixed"),
    ],
)
def test_each_statement_goes_to_its_side(statement, part):
    reading = read_priors(program("real<lower=0> s;", "s ~ cauchy(1, 1);", statement))
    found = [x for x in ("prior", "doubtful", "mixed") if statement in getattr(reading, x)]
    assert found == ([part] if part else [])
    assert (f"if (jaxnc_part >= 2) {statement}" in reading.program) == (part is None)


def test_a_variable_carries_its_terms_and_only_what_the_prior_needs_is_computed():
    statements = [
        "real priors = 0;",
        "vector[N] mu = y * s;",
        "priors += normal_lpdf(s | 0, 1);",
        "y ~ normal(mu, 1);",
        "target += priors;",
    ]
    reading = read_priors(program("real<lower=0> s;", *statements))
    assert reading.prior == ("target += priors;",) and not reading.flat
    assert "vector[N] mu; if (jaxnc_part >= 2) mu = y * s;" in reading.program
    assert "\n  priors += normal_lpdf" in reading.program


@pytest.mark.parametrize("between", [" ", ";\n  p "])
@pytest.mark.parametrize(
    ("value", "settled"),
    [
        ("inv_logit(b)", "b"),
        ("ode_rk45(f, b)", "b"),
        ("ode_rk45_tol(f, b)", "b"),
        ("ode_step(b)", ""),
        ("b - 1", ""),
    ],
)
def test_only_a_bound_that_can_fail_cuts_the_prior(value, settled, between):
    declared = f"real<lower=0, upper=1> p{between}= {value};"
    derived = f"transformed parameters {{\n  {declared}\n}}\nmodel {{"
    text = program("real b;", "b ~ std_normal();").replace("model {", derived)
    assert read_priors(text).settled == set(settled)
