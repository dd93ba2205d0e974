"""What can be wrong with one measurement, as the small integers that the compiled loops pass on."""

GOOD, MISSING, FLAGGED, UNSYNCHRONISED, ABSENT, DEAD, ABSURD, FROZEN, SPIKING, SETTLING, MODIFIED = range(11)

WORDS = (
    "good",
    "its frames do not arrive in time",
    "its PMU flags the data as bad",
    "its PMU has lost time synchronisation",
    "its values are absent",
    "a channel reads zero",
    "its values are absurd",
    "its values are frozen",
    "its angle jumps",
    "its data has only just come back",
    "its data is flagged as modified (`use_modified_data` lets control use it)",
)
