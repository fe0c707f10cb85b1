"""A feeder so short that its answers can be worked by hand: it has next to no losses."""

#   src --head-- a (load a, 100 kW) --mid-- b (load b, 60 kW)
SHORT = """\
New Circuit.short bus1=src basekv=4.16 pu=1 mvasc3=2000 mvasc1=2000
New Line.head bus1=src bus2=a0 switch=yes
New Line.la bus1=a0 bus2=a r1=0.001 x1=0.001 r0=0.001 x0=0.001 c1=0 c0=0 length=1
New Line.mid bus1=a bus2=b0 switch=yes
New Line.lb bus1=b0 bus2=b r1=0.001 x1=0.001 r0=0.001 x0=0.001 c1=0 c0=0 length=1
New Load.a bus1=a kv=4.16 kw=100 kvar=0
New Load.b bus1=b kv=4.16 kw=60 kvar=0
{more}
Set voltagebases=[4.16]
CalcVoltageBases
"""
LOSSLESS = {"reserve_pct": 0, "charge_efficiency_pct": 100, "discharge_efficiency_pct": 100}
FORMING = {"head": "open", "bat_forming": "closed"}


def short(folder, more="", **keys):
    path = folder / "short.dss"
    path.write_text(SHORT.format(more=more), encoding="utf-8")
    return {"feeder": str(path), **keys}


def islanded(folder, more="", battery=None, **keys):
    """The grid is off for good, and a battery at b can form."""
    unit = {"name": "bat", "bus": "b", "kw": 300, "kwh": 500, **LOSSLESS, **(battery or {})}
    tables = {"time": {"grid_back_min": 9999}, "islands": {"forming": ["Storage.bat"]}}
    return short(folder, more, **{**tables, "storage": [unit], **keys})


def served_kw(result):
    return [round(step.served_kw) for step in result.steps]
