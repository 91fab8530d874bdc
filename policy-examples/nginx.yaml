version: 1
partitions:
  tls: {libraries: [libssl.so.3, libcrypto.so.3], stack: private}
  nginx: {rest: true, default: read-write, heap: shared}
grants: # These handshake callbacks get pointers into OpenSSL's memory.
  - {code: [ngx_http_ssl_servername, ngx_http_ssl_alpn_select], partition: tls, rights: read-write}
