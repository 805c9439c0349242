"""Words that people write for a key of ours whose value means something else.

Merely renaming such a key would give a wrong study, so its hint says how the two differ.
"""

# (our key, its section, how it differs): the words, in lower case and without _ or -
FALSE_FRIENDS = {
    ("temperature", "model", "is 1/beta"): "beta inversetemperature invtemp",
    ("beta", "model", "is 1/temperature"): "temperature temp t kt kbt",
    ("density", "model", "is the share of occupied sites"): "vacancies holes",
    ("hop_rate", "model", "is the rate towards each neighbour"): "rate hoptime diffusivity",
    ("shape", "lattice", "gives each side, as in 16x16"): (
        "size sizes sites side length l n width height cells dimension dimensions dim"
    ),
    ("periodic", "lattice", "is false for an open side"): "open aperiodic nonperiodic",
    ("dt", "sweep", "is the length of one step"): "tstop timestep step stepsize deltat",
    ("cells", "sweep", "counts the cells along each axis, as in 4x2"): (
        "ranks processors procs ncells blocks"
    ),
    ("width", "sweep", "is the side of a cell"): "cell cellsize blocksize",
    ("seed", "sweep", "lists the seeds, so ten of them are `seed: 1-10`"): (
        "seeds nseeds numseeds replicas runs repeats realisations realizations"
    ),
    ("time", "run", "is the simulated time: steps × dt"): (
        "steps nstep nsteps numsteps timesteps sweeps iterations moves events"
    ),
    ("sample_every", "run", "is the simulated time between samples"): (
        "samples nsamples numsamples samplerate stride"
    ),
    ("burn_in", "run", "is a simulated time: steps × dt"): "burninsteps warmupsteps",
    ("threads", "run", "is the cores for each job; --cores gives those for all"): "cores cpus",
}


def false_friends(word: str) -> list[tuple[str, str, str]]:
    plain = word.lower().replace("_", "").replace("-", "")
    return [friend for friend, words in FALSE_FRIENDS.items() if plain in words.split()]
