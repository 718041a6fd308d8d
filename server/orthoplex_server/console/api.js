// Calls to the server, and the dialog that asks for its key.

const KEY = "orthoplex-key";

// Integers past 2^53 stay as written, where the browser allows it.
export function parseJson(text) {
  return JSON.parse(text, (_, value, context) => {
    const isHuge = Number.isInteger(value) && !Number.isSafeInteger(value);
    return isHuge && context && /^-?\d+$/.test(context.source) ? JSON.rawJSON(context.source) : value;
  });
}

let asking = null;

function askForKey() {
  asking ??= new Promise((resolve) => {
    const dialog = document.getElementById("unlock");
    const form = dialog.querySelector("form");
    if (sessionStorage.getItem(KEY)) {
      document.getElementById("unlock-note").textContent = "The server refused that key.";
    }
    dialog.oncancel = (event) => event.preventDefault();
    form.onsubmit = (event) => {
      event.preventDefault();
      sessionStorage.setItem(KEY, form.elements.key.value.trim());
      form.reset();
      dialog.close();
      asking = null;
      resolve();
    };
    dialog.showModal();
  });
  return asking;
}

export async function call(path, body) {
  for (;;) {
    const key = sessionStorage.getItem(KEY);
    const reply = await fetch(`v1/collections${path}`, {
      method: body ? "POST" : "GET",
      headers: { "Content-Type": "application/json", ...(key && { Authorization: `Bearer ${key}` }) },
      body: body && JSON.stringify(body),
    });
    if (reply.status !== 401) {
      const answer = parseJson(await reply.text());
      if (!reply.ok) throw new Error(answer.detail);
      return answer;
    }
    await askForKey();
  }
}
