import { resolve } from "node:path";
import { startServer } from "../../library/serving.js";
import { tuneEngine } from "../../platform/real/engine.js";
import { formatHostPort } from "../../protocol/invitation.js";
import { stopRequested } from "../lifetime.js";
import { loggingPlatform } from "../logging.js";
import { print, shellQuote } from "../output.js";

export async function run(options: { data: string; listen?: string }): Promise<void> {
  const dataDirectory = resolve(options.data);
  const stop = stopRequested();
  tuneEngine();
  const server = await startServer({ dataDirectory, listen: options.listen, platform: loggingPlatform() });
  print(
    `MFS server listening on ${formatHostPort(server.address.host, server.address.port)} (UDP)`,
    `Admit a device with: mfs invite USER --data ${shellQuote(dataDirectory)}`,
  );
  await stop;
  await server.close();
}
