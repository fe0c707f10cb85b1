"""A synthetic feeder on which the two ways to restore a zone differ in their protection."""

# After a fault on `la`, either tie can feed a3 and a4 within every voltage limit and rating.
# Through `tieb`, the shorter way, a fault at a4 draws less than recloser B's pickup.
#
#   src --A-- a1 --la-- a2 --swa-- a3 --lend-- a4
#    +----B-- b1 --lb-- b2 ..tieb..:
#    +----C-- c1 --lc-- c2 ..tiec..:
TWO_TIES = """\
Clear
New Circuit.ties bus1=src basekv=12.47 pu=1.03 mvasc3=200 mvasc1=200
New Linecode.wire nphases=3 r1=0.2 x1=0.4 r0=0.5 x0=1.2 c1=0 c0=0 units=km
New Line.HeadA bus1=src bus2=A1 switch=yes
New Line.LA bus1=A1 bus2=A2 linecode=wire length=1 units=km
New Line.SwA bus1=A2 bus2=A3 switch=yes
New Line.LEnd bus1=A3 bus2=A4 linecode=wire length=6 units=km
New Line.HeadB bus1=src bus2=B1 switch=yes
New Line.LB bus1=B1 bus2=B2 linecode=wire length=3 units=km
New Line.HeadC bus1=src bus2=C1 switch=yes
New Line.LC bus1=C1 bus2=C2 linecode=wire length=4 units=km
New Line.TieB bus1=B2 bus2=A3 switch=yes
New Line.TieC bus1=C2 bus2=A3 switch=yes
Open Line.TieB 1
Open Line.TieC 1
New Load.A2 bus1=A2 kv=12.47 kw=300 kvar=100 numcust=30
New Load.A4 bus1=A4 kv=12.47 kw=900 kvar=300 numcust=200
New Load.B2 bus1=B2 kv=12.47 kw=500 kvar=150 numcust=50
New Load.C2 bus1=C2 kv=12.47 kw=500 kvar=150 numcust=7
New Recloser.A monitoredobj=Line.HeadA phasetrip=400
New Recloser.B monitoredobj=Line.HeadB phasetrip=1200
New Recloser.C monitoredobj=Line.HeadC phasetrip=400
{more}
Set voltagebases=[12.47, 0.48]
CalcVoltageBases
"""
# A regulator at the end of a weak leg C, whose input sags by 0.05 pu once `tiec` closes. Tap 0
# then leaves a4 too low, and tap 10 makes c2 too high before.
REGULATED = """\
Edit Line.LC bus2=C0 length=20
New Transformer.Reg buses=[C0 C2] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.01 %loadloss=0.001
New RegControl.Reg transformer=Reg winding=2 vreg=120 band=2 ptratio=60
Edit Recloser.C phasetrip=1
BatchEdit Load..* vminpu=0.7
"""
ISOLATING = {"HeadA": "open", "SwA": "open"}


def two_ties(folder, more="", **scenario):
    """As a scenario, with the fault on `la`."""
    path = folder / "Ties.dss"
    path.write_text(TWO_TIES.format(more=more), encoding="utf-8")
    return {"feeder": str(path), "faults": ["LA"], **scenario}


def through(tie, **step):
    return {"steps": [{"switches": ISOLATING | {tie: "closed"}, **step}]}
