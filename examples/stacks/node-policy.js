// The TLS options that node-aemp.js and node-cls.js share.
const { constants } = require("node:crypto");

module.exports = {
  minVersion: "TLSv1.2",
  maxVersion: "TLSv1.2", // OpenSSL knows Brainpool in TLS 1.3 only from version 3.2.
  ciphers: "ECDHE-ECDSA-AES128-GCM-SHA256:ECDHE-ECDSA-AES256-GCM-SHA384:ECDHE-ECDSA-AES128-SHA256:ECDHE-ECDSA-AES256-SHA384",
  ecdhCurve: "brainpoolP512r1:brainpoolP384r1:secp384r1:prime256v1:brainpoolP256r1",
  sigalgs: "ECDSA+SHA256:ECDSA+SHA384:ECDSA+SHA512",
  secureOptions: constants.SSL_OP_NO_RENEGOTIATION | constants.SSL_OP_NO_TICKET,
};
