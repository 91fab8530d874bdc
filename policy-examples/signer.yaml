version: 1
partitions:
  vault:
    data: [private_key]
    code: [load_key, sign]
