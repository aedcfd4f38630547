// As waits.c, for Node.
const { readSync, writeSync } = require("node:fs");

globalThis.setTimeout = (callback, delayMs) =>
  setImmediate(() => {
    writeSync(1, `wait ${delayMs / 1000}\n`);
    if (readSync(0, Buffer.alloc(1)) !== 1) process.exit(0);
    callback();
  });
