// Node as an aEMP, as close as it gets. It echoes.
// Node judges a certificate after the handshake, and hangs up without the alert that the standard asks for.
// With --plain it leaves TLS to HAProxy or `smgwkit tunnel`, which is the way round.
//
//   $ node node-aemp.js 8883
const { X509Certificate } = require("node:crypto");
const { readFileSync } = require("node:fs");
const net = require("node:net");
const tls = require("node:tls");
const policy = require("./node-policy.js");

function echo(tunnel) {
  tunnel.on("error", () => tunnel.destroy()).setNoDelay().pipe(tunnel);
}

function tlsServer() {
  const gateways = [new X509Certificate(readFileSync("pki/gateway/tls.crt")).fingerprint256];
  const options = {
    ...policy,
    cert: readFileSync("pki/aemp/tls.crt"),
    key: readFileSync("pki/aemp/tls.key"),
    ca: readFileSync("pki/trust.crt"),
    // Node reads only the first CRL of a text, and needs one for each CA.
    crl: readFileSync("pki/crl.pem", "ascii").match(/-----BEGIN[^]+?-----END X509 CRL-----/g),
    honorCipherOrder: false, // Or a gateway's choice of curve does not count.
    requestCert: true,
    rejectUnauthorized: true,
  };
  return tls.createServer(options, (tunnel) => {
    // Every member of the PKI has a sound chain, and OpenSSL also takes a key that is not for signing.
    if (gateways.includes(tunnel.getPeerCertificate().fingerprint256)) echo(tunnel);
    else tunnel.destroy();
  });
}

const [port, plain] = process.argv.slice(2);
(plain === "--plain" ? net.createServer(echo) : tlsServer()).listen(Number(port), "127.0.0.1");
