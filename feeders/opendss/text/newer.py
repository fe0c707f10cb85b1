"""Properties that EPRI's OpenDSS 10 has, and the engine that reads feeders has not."""

# On these classes such a property gives way to the older one of the same meaning, or to none.
REPLACED: dict[str, dict[str, str]] = {
    "fuse": {"curvemultiplier": "ratedcurrent", "interruptingrating": ""},
    "recloser": {
        "phfastcurve": "phasefast",
        "phslowcurve": "phasedelayed",
        "gndfastcurve": "groundfast",
        "gndslowcurve": "grounddelayed",
        "phfastpickup": "phasetrip",
        "phslowpickup": "phasetrip",
        "gndfastpickup": "groundtrip",
        "gndslowpickup": "groundtrip",
        **dict.fromkeys(
            "phinst gndinst resettime mechanicaldelay tdgndfast tdphslow tdgndslow singlephtrip "
            "singlephlockout lock eventlog debugtrace ratedcurrent interruptingrating".split(),
            "",
        ),
    },
    "swtcontrol": {"ratedcurrent": ""},
    "monitor": {"tf": ""},
}
# These change the power flow, so a file that uses one cannot be read.
REFUSED = frozenset(
    "bhpoints bhcurrent bhflux idle idlereverse idleforward fwdthreshold epsrmedium heightoffset "
    "heightunit conductors semiconlayer detailed eqdistphph eqdistphn avgphaseheight "
    "avgneutralheight rneut xneut mode".split()
)
