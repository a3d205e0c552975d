/** Access lists, as in AFS. The server enforces these rules, and a client applies them too so that it can refuse early. */
import { z } from "zod";
import type { Attributes } from "./attributes.js";
import { FsError } from "./errors.js";
import { deviceOf } from "./ids.js";
import { MAX_ACCESS_ENTRIES } from "./limits.js";

/** A set of rights is a sum of these. */
export const Right = { read: 1, list: 2, insert: 4, delete: 8, write: 16, lock: 32, administer: 64 } as const;
const LETTERS = "rlidwka";
export const ALL_RIGHTS = 127;
/** Any of these lets a user change something in a directory. */
export const CHANGING_RIGHTS = Right.insert | Right.delete | Right.write;
/** All that a snapshot or a release can give. */
export const READING_RIGHTS = Right.read | Right.list;
const SHORTHANDS: Readonly<Record<string, string>> = { none: "", read: "rl", write: "rlidwk", all: LETTERS };

/** The team to which every user belongs. */
export const EVERYONE = "everyone";

/** Of users, teams, volumes and snapshots. */
export const LABEL = /^[\p{L}\p{N}_][\p{L}\p{N}_.@-]{0,63}$/u;
export const LABEL_RULE = 'use up to 64 letters, digits and "_.@-"';
export const labelSchema = z.string().regex(LABEL);
export const rightsSchema = z.int().min(0).max(ALL_RIGHTS);

/** A user or a team, what they are given, and what they are denied whatever else gives it. */
export const accessListSchema = z.array(z.tuple([labelSchema, rightsSchema, rightsSchema])).max(MAX_ACCESS_ENTRIES);
export type AccessList = z.infer<typeof accessListSchema>;

/** That of a directory that has none. */
export const OPEN_ACCESS: AccessList = [[EVERYONE, ALL_RIGHTS - Right.administer, 0]];

/** A user, with every team that they are in, directly or not. */
export const principalSchema = z.object({ user: z.string(), admin: z.boolean(), teams: z.array(z.string()) });
export type Principal = z.infer<typeof principalSchema>;

export function rightsUnder(list: AccessList = OPEN_ACCESS, { user, admin, teams }: Principal): number {
  let [given, denied] = [0, 0];
  for (const [who, allows, denies] of list) {
    if (who !== EVERYONE && who !== user && !teams.includes(who)) continue;
    given |= allows;
    denied |= denies;
  }
  const rights = (given & ~denied) | (admin ? Right.list | Right.administer : 0);
  return rights & Right.list ? rights : rights & Right.administer;
}

/** Mode bits bind every device but the one that set them, whose program may have opened the file before it did. */
export function modeForbids({ id, mode, modeBy }: Attributes, what: "read" | "write", device: number): boolean {
  return (mode & (what === "read" ? 0o444 : 0o222)) === 0 && (modeBy ?? deviceOf(id)) !== device;
}

/** `w`, or `i` for the device that put the node where it had no `w`. */
export function mayChange({ id, dropped }: Attributes, rights: number, device: number): boolean {
  return (rights & Right.write) !== 0 || ((rights & Right.insert) !== 0 && dropped === true && deviceOf(id) === device);
}

export function denial(user: string, missing: number): FsError {
  return new FsError(
    "EACCES",
    `${user} lacks the right "${formatRights(missing)}" there; "mfs acl list" shows who has it`,
  );
}

export function modeDenial(what: "read" | "write"): FsError {
  return new FsError("EACCES", `the file's mode lets nobody ${what} it`);
}

export function formatRights(rights: number): string {
  return [...LETTERS].filter((_, bit) => rights & (1 << bit)).join("");
}

export function parseRights(text: string): number {
  let rights = 0;
  for (const letter of Object.hasOwn(SHORTHANDS, text) ? (SHORTHANDS[text] ?? "") : text || "?") {
    if (!LETTERS.includes(letter)) {
      const names = Object.keys(SHORTHANDS).join(", ");
      throw new FsError(
        "EINVAL",
        `${JSON.stringify(text)} is not a set of rights; use letters of ${LETTERS}, or ${names}`,
      );
    }
    rights |= 1 << LETTERS.indexOf(letter);
  }
  return rights;
}

export function checkLabel(label: string, of: string): string {
  if (!LABEL.test(label)) throw new FsError("EINVAL", `${JSON.stringify(label)} cannot name a ${of}; ${LABEL_RULE}`);
  return label;
}
