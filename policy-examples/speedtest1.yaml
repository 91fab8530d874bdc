# SQLite's benchmark and the system's SQLite library: neither can write to the other.
version: 1
partitions:
  driver: {rest: true}
  sqlite: {libraries: [libsqlite3.so.0], default: read} # The driver reads results in place.
shared:
  data: [g] # The library stores its handles here.
