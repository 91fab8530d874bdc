# nginx: OpenSSL's data, heap and stack, and so the TLS keys, are closed to the server.
version: 1
partitions:
  tls: {libraries: [libssl.so.3, libcrypto.so.3], stack: private}
allocations: # OpenSSL calls back into nginx, whose pools must stay shared.
  - {code: [ngx_alloc, ngx_memalign], partition: shared}
grants: # It copies OpenSSL's error messages into the log.
  - {code: [ngx_ssl_error], partition: tls, rights: read}
