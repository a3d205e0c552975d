import { z } from "zod";
import { type Admission, decode, encode } from "../atp/index.js";
import { numberKey } from "../platform/database.js";
import { messageOf } from "../protocol/errors.js";
import { type Hello, helloSchema, type Refusal, type Welcome } from "../protocol/handshake.js";
import { MAX_DEVICES } from "../protocol/ids.js";
import { PROTOCOL_VERSION } from "../protocol/limits.js";
import { tokenKey } from "./invitations.js";
import { DEVICES, INVITATIONS, USERS } from "./registry/tables.js";
import type { Site } from "./volumes/site.js";
import { wallMs } from "./wall-time.js";

const MAX_DEVICE_NAME = 32;
const MAX_WAITING_ENROLMENTS = 1000;
const thisProtocol = helloSchema.extend({ protocol: z.literal(PROTOCOL_VERSION) });

/** The device that a handshake is from, or why it is refused. */
type Verdict = number | Refusal["reason"];

/** Decides handshakes. The first key that presents an invitation becomes a device, and keeps it. */
export class Admissions {
  private waiting = 0;

  constructor(
    private readonly site: Site,
    private readonly dataId: Buffer,
  ) {}

  async admit(key: Buffer, payload: Buffer): Promise<Admission> {
    const { people, tenure, platform } = this.site;
    const hello = parseHello(payload);
    if (!hello) return refusal("protocol");
    try {
      const device = this.holderOf(key, hello) ?? (await this.enrol(key, hello));
      if (typeof device === "string") return refusal(device);
      const { name, user, revoked } = people.device(device);
      if (revoked) return refusal("revoked");
      const welcome: Welcome = {
        protocol: PROTOCOL_VERSION,
        device,
        deviceName: name,
        user,
        server: tenure.self,
        dataId: this.dataId,
      };
      return { accept: true, payload: encode(welcome) };
    } catch (error) {
      platform.logger.error({ cause: messageOf(error) }, "could not admit a device");
      return refusal("busy");
    }
  }

  /** Undefined unless the token has been used. */
  private holderOf(key: Buffer, { token }: Hello): Verdict | undefined {
    const device = this.site.registry.get(INVITATIONS, tokenKey(token))?.device;
    if (device === undefined) return undefined;
    return this.site.people.device(device).key.equals(key) ? device : "used-token";
  }

  private async enrol(key: Buffer, hello: Hello): Promise<Verdict> {
    const { registry, people, platform } = this.site;
    if (this.waiting >= MAX_WAITING_ENROLMENTS) return "busy";
    this.waiting++;
    const before = registry.all(DEVICES).size;
    const verdict = await registry
      .change((edit): Verdict => {
        const invitation = registry.get(INVITATIONS, tokenKey(hello.token));
        if (!invitation) return "unknown-token";
        const holder = this.holderOf(key, hello);
        if (holder !== undefined) return holder;
        if (wallMs(platform.clock) > invitation.expiresMs) return "expired-token";

        const { user } = invitation;
        const known = people.withKey(key);
        if (known !== undefined && people.device(known).revoked) return "revoked";
        if (known !== undefined && people.device(known).user !== user) return "unknown-token";
        const device = known ?? registry.all(DEVICES).size + 1;
        if (device >= MAX_DEVICES) return "busy";
        edit.put(INVITATIONS, tokenKey(hello.token), { ...invitation, device });
        if (invitation.admin) edit.put(USERS, user, { admin: true });
        if (known === undefined)
          edit.put(DEVICES, numberKey(device), { name: this.freeName(hello.deviceName), user, key: Buffer.from(key) });
        return device;
      })
      .finally(() => this.waiting--);
    if (typeof verdict === "number" && verdict > before) {
      const { user, name } = people.device(verdict);
      platform.logger.info({ user, device: name }, "admitted a device");
    }
    return verdict;
  }

  /** A name that is safe inside a file name, and that no other device has. */
  private freeName(wish: string): string {
    const safe = wish.replace(/[^A-Za-z0-9_]+/g, "-").slice(0, MAX_DEVICE_NAME);
    const stem = safe.replace(/^-|-$/g, "") || "device";
    const taken = new Set([...this.site.registry.all(DEVICES).values()].map((record) => record.name));
    let name = stem;
    for (let count = 2; taken.has(name); count++) name = `${stem}-${count}`;
    return name;
  }
}

function parseHello(payload: Buffer): Hello | undefined {
  try {
    return thisProtocol.parse(decode(payload));
  } catch {
    return undefined;
  }
}

function refusal(reason: Refusal["reason"]): Admission {
  return { accept: false, payload: encode({ reason, protocol: PROTOCOL_VERSION } satisfies Refusal) };
}
