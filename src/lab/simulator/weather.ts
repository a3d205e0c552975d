import type { Laptop } from "../world.js";
import type { Trial } from "./trial.js";

/** Faults of the network and of the server, at random moments, until `clear` heals them all. */
export class Weather {
  #clearing = false;
  #addresses = 0;
  readonly #done: Promise<void>;

  constructor(
    private readonly trial: Trial,
    private readonly laptops: readonly Laptop[],
  ) {
    this.#done = this.#run(trial.random.pick([200, 1000, 5000]));
  }

  async clear(): Promise<void> {
    this.#clearing = true;
    await this.#done;
    for (const laptop of this.laptops) {
      laptop.cut(false);
      laptop.host.interface.disturb({});
    }
  }

  async #run(gapMs: number): Promise<void> {
    for (;;) {
      await this.trial.world.wait(2 * gapMs * this.trial.random.fraction());
      if (this.#clearing) return;
      await this.#strike(this.trial.random.pick(this.laptops));
    }
  }

  async #strike({ name, host }: Laptop): Promise<void> {
    const { trial } = this;
    const { random, world } = trial;
    const fault = random.pick(["heal", "heal", "heal", "cut", "cut", "one-way", "noise", "roam", "server"] as const);
    trial.note(`* ${fault} ${fault === "server" ? "" : name}`);
    if (fault === "heal") {
      host.interface.cut(false, false);
      host.interface.disturb({});
    } else if (fault === "cut") host.interface.cut(true, true);
    else if (fault === "one-way") {
      const up = trial.chance(0.5);
      host.interface.cut(up, !up);
    } else if (fault === "noise")
      host.interface.disturb({
        loss: 0.15 * random.fraction(),
        duplicate: 0.05,
        reorderMs: random.below(200),
        corrupt: 0.01,
      });
    else if (fault === "roam") host.interface.roam(`10.2.${++this.#addresses >> 8}.${this.#addresses & 255}`);
    else {
      await world.stopServer(random.pick(["close", "kill", "power"] as const));
      await world.wait(random.pick([0, 100, 5000]));
      await world.startServer();
    }
  }
}
