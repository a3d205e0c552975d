/** Servers that have been mounted, by name: one private file for each, since a URL has a token in it. */
import { createHash } from "node:crypto";
import { existsSync, mkdirSync, readdirSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { basename, join, resolve } from "node:path";
import { isDeepStrictEqual } from "node:util";
import { readBounded } from "../platform/real/read-bounded.js";
import { didYouMean } from "../platform/spelling.js";
import { hasCode } from "../platform/system-error.js";
import { SetupError } from "../protocol/errors.js";
import { parseInvitation } from "../protocol/invitation.js";
import { stateDirectory } from "./directories.js";
import type { MountLocation } from "./locate.js";

/** Safe as a file name, in fstab, and as the instance of a systemd unit. */
const NAME = /^\w[\w.-]{0,63}$/;
const SUFFIX = ".json";
const MAX_RECORD_BYTES = 64 * 1024;

export interface Remembered extends MountLocation {
  readonly name: string;
  readonly url: string;
}

export function rememberedDirectory(): string {
  return join(stateDirectory(), "servers");
}

function pathOf(name: string): string {
  return join(rememberedDirectory(), name + SUFFIX);
}

/** The same for each server and token, whatever the address. */
function deviceOf(url: string): string {
  const { serverKey, token } = parseInvitation(url);
  return createHash("sha256").update(serverKey).update(token).digest("hex").slice(0, 16);
}

export function rememberedNames(): string[] {
  try {
    const files = readdirSync(rememberedDirectory()).filter((file) => file.endsWith(SUFFIX));
    return files.map((file) => basename(file, SUFFIX)).sort();
  } catch (error) {
    if (hasCode(error, "ENOENT", "ENOTDIR")) return [];
    throw error;
  }
}

/** Undefined if the file is damaged. */
function read(name: string): Remembered | undefined {
  const contents = readBounded(pathOf(name), MAX_RECORD_BYTES).toString();
  try {
    const { url, mountPoint, cacheDirectory } = JSON.parse(contents);
    parseInvitation(url);
    const hasPaths = mountPoint.startsWith("/") && cacheDirectory.startsWith("/");
    return hasPaths ? { name, url, mountPoint, cacheDirectory } : undefined;
  } catch {
    return undefined;
  }
}

export function allRemembered(): Remembered[] {
  return rememberedNames().flatMap((name) => read(name) ?? []);
}

function checkKnown(name: string): void {
  const names = rememberedNames();
  if (names.includes(name)) return;
  const step = names.length > 0 ? '"mfs servers" lists the names' : 'mount the whole URL that "mfs invite" printed';
  throw new SetupError(`no server is remembered as ${JSON.stringify(name)}${didYouMean(name, names)}; ${step}`);
}

export function recall(name: string): Remembered {
  checkKnown(name);
  const found = read(name);
  if (found) return found;
  throw new SetupError(`${pathOf(name)} is damaged; run "mfs forget ${name}", and mount the URL again`);
}

/** What is known of a URL, or of a name. A URL that is not remembered has only its default cache. */
export function serverNamedBy(urlOrName: string): Pick<Remembered, "url" | "cacheDirectory"> & Partial<Remembered> {
  if (NAME.test(urlOrName)) return recall(urlOrName);
  const device = deviceOf(urlOrName);
  const known = allRemembered().find(({ url }) => deviceOf(url) === device);
  return { cacheDirectory: join(stateDirectory(), device), ...known, url: urlOrName.trim() };
}

/** A cache at that path comes before a remembered server of that name. */
export function cacheDirectoryNamedBy(text: string): string {
  const isCache = existsSync(join(text, "identity.json"));
  const isServer = text.startsWith("mfs://") || (!isCache && rememberedNames().includes(text));
  return isServer ? serverNamedBy(text).cacheDirectory : resolve(text);
}

/** Refuses a name that would take the place of another server's, whose URL may be written down nowhere else. */
export function checkNameIsFree(name: string, url: string): void {
  if (!NAME.test(name))
    throw new SetupError(`--name cannot be ${JSON.stringify(name)}; use up to 64 letters, digits, dots and hyphens`);
  if (rememberedNames().includes(name) && deviceOf(recall(name).url) !== deviceOf(url))
    throw new SetupError(`another URL is remembered as ${name}; choose another name, or run "mfs forget ${name}"`);
}

/** The mount point's own name, with a number if that is taken. */
export function freeNameFor(mountPoint: string): string {
  const words = basename(mountPoint).match(/\w+/g);
  const stem = words?.join("-").slice(0, 56) ?? "server";
  const taken = rememberedNames();
  let name = stem;
  for (let count = 2; taken.includes(name); count++) name = `${stem}-${count}`;
  return name;
}

export function remember({ name, url, mountPoint, cacheDirectory }: Remembered): void {
  const record = { name, url, mountPoint, cacheDirectory };
  if (existsSync(pathOf(name)) && isDeepStrictEqual(read(name), record)) return;
  mkdirSync(rememberedDirectory(), { recursive: true, mode: 0o700 });
  const draft = `${pathOf(name)}.${process.pid}`;
  writeFileSync(draft, `${JSON.stringify({ ...record, name: undefined }, undefined, 2)}\n`, {
    mode: 0o600,
    flush: true,
  });
  renameSync(draft, pathOf(name));
}

/** Returns what was remembered, unless that was damaged. */
export function forget(name: string): Remembered | undefined {
  checkKnown(name);
  const found = read(name);
  rmSync(pathOf(name));
  return found;
}
