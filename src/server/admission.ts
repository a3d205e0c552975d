import { z } from "zod";
import { type Admission, decode, encode } from "../atp/index.js";
import { numberKey } from "../platform/database.js";
import type { Platform } from "../platform/platform.js";
import { messageOf } from "../protocol/errors.js";
import { type Hello, helloSchema, type Refusal, type Welcome } from "../protocol/handshake.js";
import { MAX_DEVICES, NONE } from "../protocol/ids.js";
import { PROTOCOL_VERSION } from "../protocol/limits.js";
import { type Devices, highestId } from "./devices.js";
import { tokenKey } from "./invitations.js";
import type { Ledger } from "./ledger/ledger.js";
import { hasReached } from "./runs.js";
import { DEVICES, type DeviceRecord, INVITATIONS, USERS } from "./tables.js";
import { wallMs } from "./wall-time.js";

const MAX_DEVICE_NAME = 32;
const MAX_WAITING_ENROLMENTS = 1000;
const thisProtocol = helloSchema.extend({ protocol: z.literal(PROTOCOL_VERSION) });

/** The device that a handshake is from, or why it is refused. */
type Verdict = number | Refusal["reason"];

/** Decides handshakes. The first key that presents an invitation becomes a device, and keeps it. */
export class Admissions {
  /** Enrolments go one at a time, since each takes the next device number and a free name. */
  private enrolment: Promise<unknown> = Promise.resolve();
  private waiting = 0;

  constructor(
    private readonly platform: Platform,
    private readonly ledger: Ledger,
    private readonly devices: Devices,
    private readonly dataId: Buffer,
    private readonly run: string,
  ) {}

  async admit(key: Buffer, payload: Buffer): Promise<Admission> {
    const hello = parseHello(payload);
    if (!hello) return refusal("protocol");
    try {
      const { seen } = hello;
      if (seen && !(await this.ledger.read((view) => hasReached(view, this.run, seen)))) return refusal("restored");
      const device = await this.identify(key, hello);
      if (typeof device === "string") return refusal(device);
      const { name, user, floor } = this.devices.get(device);
      const highest = await this.ledger.read((view) => highestId(view, device));
      const welcome: Welcome = {
        protocol: PROTOCOL_VERSION,
        device,
        deviceName: name,
        user,
        run: this.run,
        dataId: this.dataId,
        highestId: Math.max(highest, floor - 1),
      };
      return { accept: true, payload: encode(welcome) };
    } catch (error) {
      this.platform.logger.error({ cause: messageOf(error) }, "could not admit a device");
      return refusal("busy");
    }
  }

  private async identify(key: Buffer, hello: Hello): Promise<Verdict> {
    const invitation = await this.ledger.read((view) => view.get(INVITATIONS, tokenKey(hello.token)));
    if (!invitation) return "unknown-token";
    if (invitation.device !== undefined) return this.holderOf(invitation.device, key);
    if (this.waiting >= MAX_WAITING_ENROLMENTS) return "busy";
    this.waiting++;
    const verdict = this.enrolment.then(() => this.enrol(key, hello)).finally(() => this.waiting--);
    this.enrolment = verdict.catch(() => undefined);
    return verdict;
  }

  private holderOf(device: number, key: Buffer): Verdict {
    return this.devices.get(device).key.equals(key) ? device : "used-token";
  }

  private enrol(key: Buffer, hello: Hello): Promise<Verdict> {
    return this.ledger.writeThen(
      async (transaction): Promise<{ verdict: Verdict; added?: DeviceRecord }> => {
        const invitation = await transaction.get(INVITATIONS, tokenKey(hello.token));
        if (!invitation) return { verdict: "unknown-token" };
        if (invitation.device !== undefined) return { verdict: this.holderOf(invitation.device, key) };
        const nowMs = wallMs(this.platform.clock);
        if (nowMs > invitation.expiresMs) return { verdict: "expired-token" };

        const { user } = invitation;
        const known = this.devices.withKey(key);
        if (known !== undefined && this.devices.get(known).user !== user) return { verdict: "unknown-token" };
        const device = known ?? this.devices.all().size + 1;
        if (device >= MAX_DEVICES) return { verdict: "busy" };
        transaction.put(INVITATIONS, tokenKey(hello.token), { ...invitation, device });
        transaction.put(USERS, user, {
          admin: invitation.admin || (await transaction.get(USERS, user))?.admin === true,
        });
        if (known !== undefined) return { verdict: device };

        const name = this.freeName(hello.deviceName);
        const added = { name, user, key: Buffer.from(key), floor: NONE, reading: [], renewedMs: nowMs, endedMs: 0 };
        transaction.put(DEVICES, numberKey(device), added);
        return { verdict: device, added };
      },
      {
        committed: ({ verdict, added }) => {
          if (added && typeof verdict === "number") {
            this.devices.add(verdict, added);
            this.platform.logger.info({ user: added.user, device: added.name }, "admitted a device");
          }
          return verdict;
        },
      },
    );
  }

  /** A name that is safe inside a file name, and that no other device has. */
  private freeName(wish: string): string {
    const safe = wish.replace(/[^A-Za-z0-9_]+/g, "-").slice(0, MAX_DEVICE_NAME);
    const stem = safe.replace(/^-|-$/g, "") || "device";
    const taken = new Set([...this.devices.all().values()].map((record) => record.name));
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
