/** A process that holds many library clients. */

import { PacketType } from "../../dist/atp/packet.js";
import { connect, type Files, realPlatform } from "../../dist/index.js";
import { serveParent } from "../../dist/lab/child.js";
import { andrewProject, runAndrew } from "../../dist/lab/workloads/andrew.js";
import { makeDirectories, readChecked } from "../../dist/lab/workloads/program.js";
import type { Address, DatagramSocket, Network } from "../../dist/platform/network.js";
import { SeededRandom } from "../../dist/platform/simulated/seeded-random.js";
import { type Batch, filesOf } from "../data.js";
import { secondsOf } from "../timing.js";

interface Member {
  readonly home: string;
  readonly files: Files;
  /** It has begun a handshake since its first session answered. */
  readonly session: { isReplaced: boolean };
}

const platform = realPlatform();
const project = andrewProject(new SeededRandom(1), 1);
const members: Member[] = [];

function watchingHandshakes(network: Network, onHello: () => void): Network {
  return {
    resolve: (host) => network.resolve(host),
    async bind(address: Address): Promise<DatagramSocket> {
      const socket = await network.bind(address);
      const send = socket.send.bind(socket);
      socket.send = (datagram, to) => {
        if (datagram[0] === PacketType.hello) onHello();
        send(datagram, to);
      };
      return socket;
    },
  };
}

function first(): Files {
  if (!members[0]) throw new Error("no client has joined");
  return members[0].files;
}

const api = {
  /** A new client, which lists the root and so holds a promise. */
  async join(url: string, cacheDirectory: string, home: string): Promise<void> {
    const session = { isReplaced: false };
    const network = watchingHandshakes(platform.network, () => {
      session.isReplaced = true;
    });
    const files = await connect(url, { cacheDirectory, deviceName: home, platform: { ...platform, network } });
    await files.readdir(".");
    if (!session.isReplaced) throw new Error("the first handshake was not seen, so a later one would not be");
    session.isReplaced = false;
    members.push({ home: `homes/${home}`, files, session });
  },

  /** Through the first client, until committed. */
  async write(batch: Batch): Promise<void> {
    await first().mkdir(batch.directory);
    for (const { path, data } of filesOf(batch)) await first().writeFile(path, data);
    await first().sync();
  },

  /** Puts the Andrew benchmark's sources on the server, through the first client. */
  async install(): Promise<void> {
    await makeDirectories(first(), ".", project.sources);
    for (const { path, data } of project.sources) await first().writeFile(path, data);
    await first().mkdir("homes");
    await first().sync();
  },

  /** On every client at once. Returns the seconds of each, until committed. */
  andrew(): Promise<number[]> {
    const run = async ({ home, files }: Member): Promise<void> => {
      await files.mkdir(home);
      await runAndrew({ clock: platform.clock, folder: files, home }, project);
      await files.sync();
    };
    return Promise.all(members.map((member) => secondsOf(() => run(member))));
  },

  /** Reads what another client's run has left on the server. */
  async verify(home: string): Promise<void> {
    const { sources, units, executable } = project;
    const made = [...sources, ...units.map(({ object }) => object), executable];
    await Promise.all(made.map((file) => readChecked(first(), file, `homes/${home}`)));
  },

  /** How many clients are still in their first session. */
  kept(): number {
    return members.filter(({ files, session }) => !session.isReplaced && files.status().link.state === "connected")
      .length;
  },

  async leave(): Promise<void> {
    for (const { files } of members.splice(0)) await files.close();
  },

  pid: (): number => process.pid,
};
export type Crowd = typeof api;

serveParent(api, async () => {});
