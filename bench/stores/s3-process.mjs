// Runs s3rver: node s3-process.mjs DIRECTORY PORT BUCKET. It ends with its parent.
import { createHash } from "node:crypto";
import { mkdirSync, renameSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { buffer } from "node:stream/consumers";
import S3rver from "s3rver";

const [directory, port, bucket] = process.argv.slice(2);
const options = { directory, port: Number(port), address: "127.0.0.1", silent: true, vhostBuckets: false };
const server = new S3rver({ ...options, configureBuckets: [{ name: bucket }] });
const { store } = server;

// S3's requests are atomic. s3rver's are not: it answers before an object is written, and prunes folders that are in use.
let last = Promise.resolve();
function inTurn(work) {
  const result = last.then(work);
  last = result.catch(() => {});
  return result;
}
for (const name of ["getObject", "deleteObject", "listObjects"]) {
  const original = store[name].bind(store);
  store[name] = (...parameters) => inTurn(() => original(...parameters));
}
store.putObject = async ({ bucket, key, content, metadata }) => {
  const bytes = await buffer(content);
  const md5 = createHash("md5").update(bytes).digest("hex");
  return inTurn(async () => {
    const path = store.getResourcePath(bucket, key, "object");
    mkdirSync(dirname(path), { recursive: true });
    await store.putMetadata(bucket, key, metadata, md5);
    writeFileSync(`${directory}/draft`, bytes);
    renameSync(`${directory}/draft`, path);
    return { size: bytes.length, md5 };
  });
};

await server.run();
process.on("disconnect", () => process.exit());
process.on("SIGTERM", () => inTurn(() => process.exit()));
process.send("ready");
