import { resolve } from "node:path";
import { invite } from "../../library/serving.js";
import { print } from "../output.js";

export async function run(
  user: string,
  options: { data: string; admin?: boolean; address?: string; expires?: number },
): Promise<void> {
  print(await invite(user, { ...options, lifetimeMs: options.expires, dataDirectory: resolve(options.data) }));
}
