/** A helper process that runs a real testbed's server, or some of its clients with their mounts. It touches no mount. */
import { mkdirSync } from "node:fs";
import type { Settings } from "../../cachemgr/index.js";
import { mountFileSystem, prepareMountPoint } from "../../fuse/index.js";
import { UNLISTED_SOURCE } from "../../fuse/mount-table.js";
import { connect } from "../../library/connecting.js";
import { type Server, startServer } from "../../library/serving.js";
import { ShapedNetwork } from "../../platform/link/shaped-network.js";
import type { LinkSpec } from "../../platform/link/spec.js";
import type { Network } from "../../platform/network.js";
import { createLogger } from "../../platform/real/logger.js";
import { realPlatform } from "../../platform/real/platform.js";
import { SeededRandom } from "../../platform/simulated/seeded-random.js";
import { serveParent } from "../child.js";
import { inNamespace } from "../tc/system.js";
import { type Controls, controlsOf } from "./controls.js";
import { abortMounts, removeWorkspace } from "./workspace.js";

/** A host of a `tc` topology. Without one, sockets are on this machine's loopback. */
interface Place {
  readonly namespace: string;
  readonly address: string;
}

interface StationPlan {
  readonly place: Place | undefined;
  readonly url: string;
  readonly deviceName: string;
  readonly mountPoint: string;
  readonly cacheDirectory: string;
  readonly settings: Settings | undefined;
  readonly link: LinkSpec | undefined;
  /** Of the link's losses. */
  readonly seed: number;
}

export interface Hosted extends Controls {
  reshape(link: LinkSpec | undefined): Promise<void>;
  close(): Promise<void>;
}

const LOOPBACK = "127.0.0.1";

const workspace = process.argv[2];
if (!workspace) throw new Error("no workspace was named");
const platform = realPlatform(process.env.MFS_LOG === "debug" ? { logger: createLogger("debug") } : {});
const stations = new Map<number, Hosted>();
let server: Server | undefined;

/** A socket is bound to its place's own address, so that one made outside the namespace would fail. */
function networkAt(place: Place | undefined): Network {
  const { network } = platform;
  return {
    resolve: (host) => network.resolve(host),
    bind: async ({ port }) =>
      place
        ? inNamespace(place.namespace, () => network.bind({ host: place.address, port }))
        : network.bind({ host: LOOPBACK, port }),
  };
}

async function start(plan: StationPlan): Promise<Hosted> {
  const { url, deviceName, mountPoint, cacheDirectory, settings } = plan;
  mkdirSync(mountPoint);
  await prepareMountPoint(mountPoint);
  const network = new ShapedNetwork(networkAt(plan.place), platform.clock, new SeededRandom(plan.seed), plan.link);
  const files = await connect(url, { cacheDirectory, settings, deviceName, platform: { ...platform, network } });
  const mount = await mountFileSystem(files.client.fs, {
    mountPoint,
    source: UNLISTED_SOURCE,
    logger: platform.logger,
  });
  return {
    ...controlsOf(files),
    reshape: async (link) => network.reshape(link),
    close: () => mount.unmount({ lazy: true }).then(() => files.close()),
  };
}

const api = {
  async serve(dataDirectory: string, place: Place | undefined): Promise<void> {
    server = await startServer({
      dataDirectory,
      listen: `${place?.address ?? LOOPBACK}:0`,
      platform: { ...platform, network: networkAt(place) },
    });
  },
  async invite(user: string): Promise<string> {
    if (!server) throw new Error("this process has no server");
    return server.invite(user);
  },
  async mount(id: number, plan: StationPlan): Promise<void> {
    stations.set(id, await start(plan));
  },
  async control(id: number, name: keyof Hosted, parameters: unknown[]): Promise<unknown> {
    const action: ((...parameters: never[]) => Promise<unknown>) | undefined = stations.get(id)?.[name];
    return action?.(...(parameters as never[]));
  },
};
export type HostApi = typeof api;

serveParent(api, () => abortMounts(workspace).then(() => removeWorkspace(workspace)));
