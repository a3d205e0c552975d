import { parseBytes, parseDurationMs, parseRate } from "../units.js";
import type { Capacity } from "./capacity.js";
import { parseTrace } from "./trace.js";

/** A link as its own host sees it: `up` is what that host sends. */
export interface LinkSpec {
  readonly down: Capacity;
  readonly up: Capacity;
  readonly roundTripMs: number;
  /** The chance that a packet is lost, in each direction. */
  readonly loss: number;
  /** What each direction's queue holds: bytes, or time at its mean rate. */
  readonly queue: { readonly bytes: number } | { readonly ms: number };
  /** Both directions share one medium and take turns. */
  readonly halfDuplex: boolean;
}

export const LINK_PROFILES: ReadonlyMap<string, string> = new Map([
  ["modem", "56kbit/s,150ms,up=33.6kbit/s,queue=2s"],
  ["2g", "200kbit/s,400ms,up=100kbit/s,queue=2s"],
  ["3g", "1.6Mbit/s,150ms,up=768kbit/s"],
  ["4g", "12Mbit/s,60ms,up=5Mbit/s,queue=500ms"],
  ["lte", "12Mbit/s,60ms,up=5Mbit/s,queue=500ms"],
  ["dsl", "8Mbit/s,30ms,up=1Mbit/s,queue=500ms"],
  ["cable", "50Mbit/s,20ms,up=5Mbit/s,queue=250ms"],
  ["wifi", "20Mbit/s,10ms,loss=0.5%,queue=100ms,half-duplex"],
  ["satellite", "10Mbit/s,600ms,up=1Mbit/s,loss=0.5%"],
  ["lan", "1Gbit/s,0.5ms,queue=10ms"],
]);

type ReadFile = (path: string) => string;

const FORM = `write it like 256KB/s,50ms, or name a trace file or one of ${[...LINK_PROFILES.keys()].join(", ")}`;
const NUMBER_AND_UNIT = /^-?[\d.]+\s*[a-z]*(\/s)?$/i;

/** Throws a one-line error. Without `readFile`, trace files are refused. */
export function parseLinkSpec(text: string, readFile?: ReadFile): LinkSpec {
  try {
    const [first = "", ...rest] = text.split(",").map((part) => part.trim());
    const profile = LINK_PROFILES.get(first.toLowerCase());
    let spec = profile ? parseLinkSpec(profile) : symmetric(parseCapacity(first, readFile));
    for (const option of rest) spec = { ...spec, ...parseOption(option, readFile) };
    return spec;
  } catch (error) {
    throw new Error(`bad link ${JSON.stringify(text)}: ${error instanceof Error ? error.message : error}`);
  }
}

function symmetric(capacity: Capacity): LinkSpec {
  return { down: capacity, up: capacity, roundTripMs: 0, loss: 0, queue: { ms: 1000 }, halfDuplex: false };
}

function parseCapacity(text: string, readFile: ReadFile | undefined): Capacity {
  if (/^\dg$/i.test(text)) throw new Error(FORM);
  if (NUMBER_AND_UNIT.test(text)) {
    const bytesPerSecond = parseRate(text);
    if (bytesPerSecond <= 0) throw new Error("a rate must be above zero");
    return { kind: "constant", bytesPerSecond };
  }
  if (!readFile || text === "") throw new Error(FORM);
  let contents: string;
  try {
    contents = readFile(text);
  } catch (error) {
    const cause = error instanceof Error && "code" in error ? ` (${error.code})` : "";
    throw new Error(`it is no rate, and no file of that name can be read${cause}; ${FORM}`);
  }
  return parseTrace(text, contents);
}

function parseOption(option: string, readFile: ReadFile | undefined): Partial<LinkSpec> {
  if (option === "half-duplex") return { halfDuplex: true };
  if (/^[-\d.]/.test(option)) return { roundTripMs: parseDurationMs(option) };
  const [, name, value = ""] = /^(\w+)=(.*)$/.exec(option) ?? [];
  if (name === "up") return { up: parseCapacity(value, readFile) };
  if (name === "loss") return { loss: parseLoss(value) };
  if (name === "queue")
    return { queue: /b$/i.test(value) ? { bytes: parseBytes(value) } : { ms: parseDurationMs(value) } };
  throw new Error(`unknown option ${JSON.stringify(option)}: use a round trip, up=, loss=, queue= or half-duplex`);
}

function parseLoss(text: string): number {
  const [, number, percent] = /^([\d.]+)(%?)$/.exec(text) ?? [];
  const loss = Number(number) / (percent ? 100 : 1);
  if (!(percent ? loss <= 1 : loss < 1)) throw new Error("give loss as a percentage from 0% to 100%, such as loss=2%");
  return loss;
}
