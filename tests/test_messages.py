import pickle

import pytest
from support import GDP_COST

import optcomb as oc
from optcomb.core.messages import Message, argument, command, option, shown, together, worded_for


@pytest.mark.parametrize(
    ("spelling", "python", "cli"),
    [
        (option("model.debias", True), "debias=True", "--set debias=true"),
        (option("model.purchase", "shared"), 'purchase="shared"', "--set purchase=shared"),
        (option("data.missing", "fill"), 'missing="fill"', "--set data.missing=fill"),
        (option("data.actual", "net sales"), 'actual="net sales"', "--actual 'net sales'"),
        (option("data.series"), "series=", "--series"),
        (option("data.origin_column", ""), 'origin_column=""', "--set data.origin_column="),
        (option("data.forecasts", ["A", "B"]), 'forecasts=["A", "B"]', "--set data.forecasts=A,B"),
        (option("data.where.region", "north"), 'where={"region": "north"}', "--set data.where.region=north"),
        (option("solver.name", "deap"), 'solver="deap"', "--solver deap"),
        (argument("holdout", 3), "holdout=3", "--holdout 3"),
        (argument("resume", True), "resume=True", "--resume"),
        (command("frontier"), "frontier()", "`optcomb frontier`"),
    ],
)
def test_an_option_is_spelt_for_its_reader(spelling, python, cli):
    message = Message("advice", "Use {remedy}.", remedy=spelling)
    assert (message, message.render("cli")) == (f"Use {python}.", f"Use {cli}.")


def test_an_argument_is_never_read_as_a_template_or_as_a_flag():
    inner = Message("inner", "Left out '{name}'; try {remedy}.", name="plan --series {B}", remedy=argument("gap"))
    outer = together(["Horizon 2:", inner])
    with worded_for("cli"):
        assert shown(outer) == "Horizon 2: Left out 'plan --series {B}'; try --gap."
    assert shown(outer) == "Horizon 2: Left out 'plan --series {B}'; try gap." and outer.code == "inner"


def test_a_message_survives_a_pickle_and_a_saved_result(tmp_path):
    message = Message("slow", "{share:.0%} of {most}: {why}", share=0.5, most=float("inf"), why=argument("jobs", 2))
    file = oc.read_model(GDP_COST)
    oc.solve(file.spec, file.table).with_(warnings=("plain", message), message=message).save(tmp_path / "r.json")
    loaded = oc.load_result(tmp_path / "r.json")
    for copy in (loaded.warnings[1], loaded.message, pickle.loads(pickle.dumps(message))):
        assert (copy.code, copy.args, copy.render("cli")) == ("slow", message.args, "50% of inf: --jobs 2")


def test_a_saved_template_cannot_reach_into_objects():
    assert Message("odd", "{name.__class__} {name:>999}", name="x") == "{name.__class__} {name:>999}"


def test_an_error_has_the_code_of_its_message():
    with pytest.raises(oc.InputError) as raised:
        oc.NERLS(windw=3)
    assert raised.value.code == "unknown_key"
