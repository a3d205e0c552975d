import { setTimeout } from "node:timers/promises";
import { stopRequested } from "./lifetime.js";
import { isLive, type Line, print, render } from "./output.js";

const INTERVAL_MS = 1000;
/** The alternate screen, with no cursor and no wrapping of lines, and back. */
const ENTER = "\x1b[?1049h\x1b[?25l\x1b[?7l";
const LEAVE = "\x1b[?7h\x1b[?25h\x1b[?1049l";
/** q, and Ctrl-C and Ctrl-D, which a raw terminal passes on as they are. */
const QUIT_KEYS = ["q", "Q", "\x03", "\x04"];

/** Writes over the last frame, since clearing it first would flicker. */
function draw(lines: readonly Line[]): void {
  const room = Math.max(1, (process.stdout.rows || 24) - 2);
  const footer = lines.length > room ? `q quits; ${lines.length - room} more lines need a taller window` : "q quits";
  const rows = [...lines.slice(0, room), "", footer].map((line) => `\x1b[2K${render(line)}`);
  process.stdout.write(`\x1b[H${rows.join("\n")}\x1b[J`);
}

async function watchOnScreen(look: () => Promise<Line[]>): Promise<void> {
  const { stdin, stdout } = process;
  const keys = stdin.isTTY ? stdin.setRawMode(true).setEncoding("latin1") : undefined;
  const quit = new Promise<void>((resolve) => {
    keys?.on("data", (text: string) => QUIT_KEYS.some((key) => text.includes(key)) && resolve());
    void stopRequested().then(resolve);
  });
  let hasQuit = false;
  const repeat = async (): Promise<void> => {
    for (let lines = await look(); !hasQuit; lines = await look()) {
      draw(lines);
      await setTimeout(INTERVAL_MS);
    }
  };
  stdout.write(ENTER);
  await Promise.race([quit, repeat()]).finally(() => {
    hasQuit = true;
    stdout.write(LEAVE);
    keys?.setRawMode(false);
  });
}

/** Shows what `look` gives every second: in place on a terminal unless `isPlain`, and else for as long as anyone reads. */
export async function watch(look: () => Promise<Line[]>, isPlain: boolean): Promise<void> {
  if (!isPlain && isLive(process.stdout)) return watchOnScreen(look);
  let hasReader = true;
  process.stdout.on("error", () => {
    hasReader = false;
  });
  while (hasReader) {
    print(...(await look()), ...(isPlain ? [] : [""]));
    await setTimeout(INTERVAL_MS);
  }
}
