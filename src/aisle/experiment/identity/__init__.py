"""How a cell gets its key. `identify.py` runs these stages, and each returns a new `Cell`.

    settings.py    check the config, fill in its defaults, and digest its code and data
    rehearsal.py   build the model, and add the params that only a built one shows
    stored.py      take over the spelling under which the store already knows the cell

No stage sets the key. `Cell.key` follows from the cell's params, by the hash in `key.py`.
"""
