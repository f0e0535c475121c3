"""Commands, telemetry, silence, clock steps and restarts in any order, against a second statement of the rules.
`properties/` holds the world and the judge. These runs are seeded; `make soak` tries fresh seeds."""

import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from tests.control.properties.bugs import BUGS
from tests.control.properties.judge import VERDICTS, Objection
from tests.control.properties.sites import SITES
from tests.control.properties.world import World

STEPS_A_SEED, MOST_SEEDS = 2000, 150


def test_no_history_breaks_a_rule():
    """It goes on until every site has had two histories and every kind of verdict has been reached."""
    verdicts = Counter()
    for seed in range(MOST_SEEDS):
        world = World(seed)
        try:
            world.run(STEPS_A_SEED)
        except Objection as objection:
            pytest.fail(f"{world.story()}\nSeed {seed}, at the site {world.site_name!r}: {objection}")
        verdicts += world.judge.verdicts
        if seed + 1 >= 2 * len(SITES) and verdicts.keys() >= VERDICTS:
            break
    assert VERDICTS - verdicts.keys() == set()


@pytest.mark.parametrize("name", BUGS)
def test_the_judge_objects_to_a_planted_bug(name, monkeypatch):
    bug, objections = BUGS[name], []
    bug.plant(monkeypatch)
    for seed in range(bug.first_seed, bug.first_seed + MOST_SEEDS):
        try:
            World(seed, bug.site).run(STEPS_A_SEED)
        except Objection as objection:
            if re.search(bug.complaint, str(objection)):
                return
            objections.append(str(objection))
    pytest.fail(f"No objection matches {bug.complaint!r}. There were: {objections}")


def test_the_judge_uses_none_of_the_gateways_code():
    script = "import sys, tests.control.properties.judge; sys.exit('gateway' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2], check=True)
