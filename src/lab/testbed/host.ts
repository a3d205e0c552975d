/** A helper process that runs a real testbed's server, or some of its clients with their mounts. It touches no mount. */
import { mkdirSync } from "node:fs";
import type { Settings } from "../../cachemgr/index.js";
import { mountFileSystem, prepareMountPoint } from "../../fuse/index.js";
import { connect } from "../../library/connecting.js";
import { type Server, startServer } from "../../library/serving.js";
import { ShapedNetwork } from "../../platform/link/shaped-network.js";
import type { LinkSpec } from "../../platform/link/spec.js";
import { createLogger } from "../../platform/real/logger.js";
import { realPlatform } from "../../platform/real/platform.js";
import { SeededRandom } from "../../platform/simulated/seeded-random.js";
import { serveParent } from "../child.js";
import { type Controls, controlsOf } from "./controls.js";

export interface StationPlan {
  readonly url: string;
  readonly deviceName: string;
  readonly mountPoint: string;
  readonly cacheDirectory: string;
  readonly settings: Settings | undefined;
  readonly link: LinkSpec | undefined;
  /** Of the link's losses. */
  readonly seed: number;
}

interface Hosted extends Controls {
  reshape(link: LinkSpec | undefined): Promise<void>;
  close(): Promise<void>;
}

const platform = realPlatform(process.env.MFS_LOG === "debug" ? { logger: createLogger("debug") } : {});
const stations = new Map<number, Promise<Hosted>>();
let server: Server | undefined;

async function start(plan: StationPlan): Promise<Hosted> {
  const { url, deviceName, mountPoint, cacheDirectory, settings } = plan;
  mkdirSync(mountPoint);
  await prepareMountPoint(mountPoint);
  const network = new ShapedNetwork(platform.network, platform.clock, new SeededRandom(plan.seed), plan.link);
  const files = await connect(url, { cacheDirectory, settings, deviceName, platform: { ...platform, network } });
  const mount = await mountFileSystem(files.client.fs, { mountPoint, source: "lab", logger: platform.logger });
  return {
    ...controlsOf(files),
    reshape: async (link) => network.reshape(link),
    close: () => mount.unmount({ lazy: true }).then(() => files.close()),
  };
}

const api = {
  async serve(dataDirectory: string): Promise<void> {
    server = await startServer({ dataDirectory, listen: "127.0.0.1:0", platform });
  },
  async invite(user: string): Promise<string> {
    if (!server) throw new Error("this process has no server");
    return server.invite(user);
  },
  async mount(id: number, plan: StationPlan): Promise<void> {
    stations.set(id, start(plan));
    await stations.get(id);
  },
  async control(id: number, name: keyof Hosted, parameters: unknown[]): Promise<unknown> {
    const action: ((...parameters: never[]) => Promise<unknown>) | undefined = (await stations.get(id))?.[name];
    return action?.(...(parameters as never[]));
  },
};
export type HostApi = typeof api;
export type { Hosted };

serveParent(api, () => Promise.allSettled([...stations.values()].map(async (station) => (await station).close())));
