"""A feeder small enough to work out by hand.

    src -l1- a -l2- b -l3- c          b -l5- f (phase 2)
             a -l4- d -s1- e -tie- c

A crew drives one unit of the coordinates in a minute.
"""

from copy import deepcopy

from cosim.api import resolve_scenario
from cosim.studies.stepwise.storm import StormStudy
from feeders.opendss.engines import open_engine
from feeders.scenario.plan import Plan

FEEDER = """\
New Circuit.small bus1=src basekv=12.47 pu=1 z1=[0 0.01] z0=[0 0.01]
New LineCode.three nphases=3 r1=1.5 x1=1 r0=2 x0=2 c1=0 c0=0 units=km
New Line.l1 bus1=src bus2=a linecode=three length=1 units=km
New Line.l2 bus1=a bus2=b linecode=three length=1 units=km
New Line.l3 bus1=b bus2=c linecode=three length=1 units=km
New Line.l4 bus1=a bus2=d linecode=three length=1 units=km
New Line.l5 phases=1 bus1=b.2 bus2=f.2 r1=0.3 x1=0.4 r0=0.3 x0=0.4 length=1 units=km
New Load.a bus1=a kv=12.47 kw=120 pf=0.95
New Load.b bus1=b kv=12.47 kw=240 pf=0.95
New Load.c bus1=c kv=12.47 kw=180 pf=0.95 model=2
New Load.d bus1=d kv=12.47 kw=60 pf=0.95
New Load.f phases=1 bus1=f.2 kv=7.2 kw=60 pf=0.95
"""
SWITCHED = """\
New Line.s1 bus1=d bus2=e switch=yes
New Line.tie bus1=e bus2=c switch=yes enabled=no
New Load.e bus1=e kv=12.47 kw=30 pf=0.95
"""
BASES = "Set VoltageBases=[12.47]\nCalcVoltageBases\n"
PLACES = "src,0,0\na,10,0\nb,20,0\nc,30,0\nd,10,10\ne,30,10\nf,20,-10\n"

STORM = {
    "km_per_unit": 0.5,
    "damages": [
        {"name": "trunk", "line": "l2", "repair_min": 10},  # at (15, 0)
        {"name": "side", "line": "l4", "repair_min": 10},  # at (10, 5)
    ],
    "depots": [{"name": "yard", "bus": "a"}],
    "crews": [{"name": "red", "depot": "yard"}],
}
QUICK = {"generations": 10, "offspring": 10, "subsystems": 3}


def write_feeder(folder, more="", switched=True, placed=True):
    (folder / "xy.csv").write_text(PLACES)
    text = FEEDER + SWITCHED * switched + more + BASES + "BusCoords xy.csv\n" * placed
    (folder / "small.dss").write_text(text)
    return str(folder / "small.dss")


def scenario(feeder, **storm):
    settings = {"dmpc": dict(QUICK), "pre-designed": dict(QUICK)}
    table = deepcopy(STORM) | storm
    return {"feeder": feeder, "controller": "dmpc", "storm": table, "settings": settings}


def event(at_min, kind, damage, **more):
    return {"at_min": at_min, "kind": kind, "damage": damage, **more}


def study(source, engine=None):
    return StormStudy(resolve_scenario(source), engine)


def replayed(source, plan):
    plan = plan if isinstance(plan, Plan) else Plan(steps=plan)
    with open_engine() as engine:
        return study(source, engine).replay(plan)


def timetable(crew):
    return [(a.kind, a.site, round(a.start_min, 1), round(a.end_min, 1)) for a in crew.timetable]
