// Search for literal text, in place of the theme's worker. That one reads `--trust` as "without
// trust", splits `max_modes`, and cannot start from a file. With "iframe-worker" in this file's name,
// the theme fetches no substitute from another host.
{
  const [SETUP, READY, RESULT] = [0, 1, 3]; // the theme's messages
  const plain = (html) => new DOMParser().parseFromString(html, "text/html").body.textContent;
  const escaped = (text) => text.replace(/[&<>]/g, (c) => `&#${c.charCodeAt(0)};`);

  // `text` as HTML, with the matches of `pattern` marked.
  const marked = (text, pattern) =>
    text.split(pattern).map((s, i) => (i % 2 ? `<mark>${escaped(s)}</mark>` : escaped(s))).join("");

  // The sections that hold every word, grouped by page, the best first.
  function search(sections, query) {
    const words = query.toLowerCase().replace(/\(\)|[`"]/g, "").match(/\S+/g) ?? [];
    const pattern = new RegExp(`(${words.map((w) => w.replace(/\W/g, "\\$&")).join("|")})`, "i");
    const terms = Object.fromEntries(words.map((word) => [word, true]));
    const shown = ({ location, title, text }, score) => {
      const start = Math.max(text.search(pattern) - 80, 0);
      const teaser = (start ? "…" : "") + text.slice(start, start + 240);
      return { location, terms, score, title: marked(title, pattern), text: marked(teaser, pattern) };
    };
    const pages = new Map();
    for (const section of words.length ? sections : []) {
      const counts = words.map((word) => section.all.split(word).length - 1);
      if (counts.includes(0)) continue;
      const title = section.title.toLowerCase();
      const named = words.map((word) => (title === word.replace(/^nirb\./, "") ? 20 : 10 * title.includes(word)));
      const score = counts.reduce((sum, count, i) => sum + Math.log(1 + count) + named[i], 0);
      const page = section.location.split("#")[0];
      pages.set(page, [...(pages.get(page) ?? []), shown(section, score)]);
    }
    const groups = [...pages].map(([page, found]) => {
      found.sort((a, b) => b.score - a.score);
      const top = sections.find((section) => section.location === page);
      return found.some((each) => each.location === page) ? found : [...found, shown(top, 0)];
    });
    return groups.sort((a, b) => b[0].score - a[0].score);
  }

  function sectionOf(entry) {
    const [title, text] = [entry.title, entry.text].map((html) => plain(html).replace(/\s+/g, " ").trim());
    // The reference's anchors are names such as nirb_core.train, which the manual writes nirb.train.
    const anchor = entry.location.split("#")[1] ?? "";
    const names = anchor.includes(".") ? `${anchor} ${anchor.replace("nirb_core.", "nirb.")}` : "";
    return { location: entry.location, title, text, all: `${title} ${names} ${text}`.toLowerCase() };
  }

  window.Worker = class extends EventTarget {
    postMessage({ type, data }) {
      if (type === SETUP) this.sections = data.docs.map(sectionOf);
      const answer =
        type === SETUP ? { type: READY } : { type: RESULT, data: { items: search(this.sections, data) } };
      setTimeout(() => this.dispatchEvent(new MessageEvent("message", { data: answer })));
    }
  };
}
