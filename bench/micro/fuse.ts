/** A FUSE session over a real client's warm cache, with this file in the kernel's place. */
import type { FileSystem } from "../../dist/cachemgr/file-system.js";
import { IN_HEADER_BYTES, INIT_HAS_EXPIRE_ONLY, Opcode, OUT_HEADER_BYTES } from "../../dist/fuse/abi.js";
import type { Notifier } from "../../dist/fuse/notifier.js";
import { Session } from "../../dist/fuse/session.js";
import { connect, realPlatform, startServer } from "../../dist/index.js";
import { KB, noise } from "../../dist/lab/workloads/contents.js";
import { ROOT_ID } from "../../dist/protocol/ids.js";
import { type Case, caseOf, type Suite } from "./case.js";

const NAME = "file";
const CONTENTS = noise(8 * KB);
const ignore = async (): Promise<void> => {};
/** There is no kernel cache to tell of changes. */
const NOTIFIER: Notifier = {
  dropAttributes: ignore,
  dropPages: ignore,
  dropRange: ignore,
  extend: ignore,
  dropNames: ignore,
  close: ignore,
};

function words(...values: number[]): Buffer {
  return Buffer.from(Uint32Array.from(values).buffer);
}

function request(opcode: number, nodeId: number, body: Buffer): Buffer {
  return Buffer.concat([words(IN_HEADER_BYTES + body.length, opcode, 0, 0, nodeId, 0, 0, 0, process.pid, 0), body]);
}

/** Asks one thing at a time. A reply's body lasts until the next request. */
function kernelFor(fs: FileSystem): (message: Buffer) => Promise<Buffer> {
  let onReply = (_reply: Buffer, _length: number): void => {};
  let unique = 0;
  const channel = { send: (reply: Buffer, length: number): void => onReply(reply, length), recycle: (): void => {} };
  const session = new Session({ fs, channel, notifier: NOTIFIER, logger: realPlatform().logger, onInit: () => {} });
  return (message) =>
    new Promise((resolve, reject) => {
      onReply = (reply, length) => {
        const errno = -reply.readInt32LE(4);
        if (errno === 0) resolve(reply.subarray(OUT_HEADER_BYTES, length));
        else reject(new Error(`request ${message.readUInt32LE(4)} failed with errno ${errno}`));
      };
      unique += 2;
      message.writeUInt32LE(unique, 8);
      session.receive(message, message.length);
    });
}

async function casesFor(fs: FileSystem): Promise<Case[]> {
  const ask = kernelFor(fs);
  await ask(request(Opcode.init, 0, words(7, 38, 128 * KB, 0x7fffffff, INIT_HAS_EXPIRE_ONLY)));
  const lookup = request(Opcode.lookup, ROOT_ID, Buffer.from(`${NAME}\0`));
  const nodeId = (await ask(lookup)).readUInt32LE(0);
  const getattr = request(Opcode.getattr, nodeId, words(0, 0, 0, 0));
  const open = request(Opcode.open, nodeId, words(0, 0));
  const release = request(Opcode.release, nodeId, words(0, 0, 0, 0, 0, 0));
  const openAndRelease = async (): Promise<Buffer> => {
    (await ask(open)).copy(release, IN_HEADER_BYTES, 0, 8);
    return ask(release);
  };
  const handle = (await ask(open)).readUInt32LE(0);
  const read = request(Opcode.read, nodeId, words(handle, 0, 0, 0, CONTENTS.length, 0, 0, 0, 0, 0));
  const asking = (name: string, message: Buffer, isRight: (body: Buffer) => boolean, bytes?: number): Case =>
    caseOf(name, bytes, () => ask(message), isRight);
  return [
    asking("LOOKUP", lookup, (entry) => entry.readUInt32LE(0) === nodeId),
    asking("GETATTR", getattr, (attributes) => attributes.readUInt32LE(24) === CONTENTS.length),
    caseOf("OPEN and RELEASE", undefined, openAndRelease, (body) => body.length === 0),
    asking("READ of 8 KB", read, (data) => data.equals(CONTENTS), CONTENTS.length),
  ];
}

export const FUSE: Suite = {
  name: "fuse",
  async run(measure: (cases: readonly Case[]) => Promise<void>, scratch: string): Promise<void> {
    const server = await startServer({ dataDirectory: `${scratch}/server`, listen: "127.0.0.1:0" });
    const files = await connect(await server.invite("bench"), { cacheDirectory: `${scratch}/cache` });
    try {
      await files.writeFile(NAME, CONTENTS);
      await files.sync();
      await measure(await casesFor(files.client.fs));
    } finally {
      await files.close();
      await server.close();
    }
  },
};
