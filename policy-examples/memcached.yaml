# memcached: only the code that loads and checks passwords can read them.
version: 1
partitions:
  passwords:
    data: [main_auth_data, main_auth_entries, entry_cnt]
    code: [authfile_load, authfile_check]
