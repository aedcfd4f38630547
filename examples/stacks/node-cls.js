// Node as a CLS for HKS3 by TLS's server name (SNI), as close as it gets. It echoes.
// Node judges a certificate after the handshake, and hangs up without the alert that the standard asks for.
//
//   $ node node-cls.js 1443
const { randomInt } = require("node:crypto");
const { readFileSync } = require("node:fs");
const tls = require("node:tls");
const policy = require("./node-policy.js");

const options = {
  ...policy,
  host: "127.0.0.1",
  port: Number(process.argv[2]),
  servername: "aemp.lab",
  cert: readFileSync("pki/cls/han.crt"),
  key: readFileSync("pki/cls/han.key"),
  // The gateway's certificate is self-signed and no CA, so it admits only itself. It does not bear the aEMP's name.
  ca: readFileSync("pki/gateway/han.crt"),
  checkServerIdentity: () => undefined,
  rejectUnauthorized: true,
};

function dial() {
  const tunnel = tls.connect(options, () => tunnel.setNoDelay().pipe(tunnel));
  tunnel.on("error", (error) => {
    console.error(`no tunnel: ${error.message}`);
    tunnel.destroy();
  });
  tunnel.on("close", () => setTimeout(dial, randomInt(5000, 60000)));
}

dial();
