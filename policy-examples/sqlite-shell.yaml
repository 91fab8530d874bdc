# The SQLite shell: only the random generator's own code can read or set its state.
version: 1
partitions:
  random:
    data: [sqlite3Prng, sqlite3SavedPrng]
    code: [sqlite3_randomness, sqlite3PrngSaveState, sqlite3PrngRestoreState]
    heap: shared # It may be the first caller of sqlite3_initialize, whose allocations are everyone's.
