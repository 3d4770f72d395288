// The browser's half of making and using a passkey. The server sends and takes bytes in base64url.
// All that the user reads is in the page.
"use strict";

{
  const form = document.querySelector("[data-passkey]");
  const button = form.querySelector("button");

  const bytes = (text) => Uint8Array.from(atob(text.replace(/-/g, "+").replace(/_/g, "/")), (sign) => sign.charCodeAt(0));
  const text = (buffer) => btoa(String.fromCharCode(...new Uint8Array(buffer))).replace(/\+/g, "-").replace(/\//g, "_").replace(/=/g, "");

  const complain = (problem, words) => {
    const notice = form.querySelector("[role=alert]");
    notice.textContent = words ?? notice.dataset[problem] ?? "";
    notice.hidden = !notice.textContent;
  };

  const create = (options) =>
    navigator.credentials.create({
      publicKey: {
        ...options,
        challenge: bytes(options.challenge),
        user: { ...options.user, id: bytes(options.user.id) },
        excludeCredentials: options.excludeCredentials.map((old) => ({ ...old, id: bytes(old.id) })),
      },
    });

  const use = (options) => navigator.credentials.get({ publicKey: { ...options, challenge: bytes(options.challenge) } });

  const fetchOptions = async () => {
    const body = new URLSearchParams({ _xsrf: form.elements._xsrf.value });
    return (await fetch(form.dataset.optionsAt, { method: "POST", body })).json();
  };

  // Browsers before 2025 have no credential.toJSON().
  const inJson = ({ rawId, type, response }) => {
    const id = text(rawId); // some password managers pad their own `id`
    const names = ["clientDataJSON", "attestationObject", "authenticatorData", "signature", "userHandle"];
    const parts = Object.fromEntries(names.filter((name) => response[name]).map((name) => [name, text(response[name])]));
    return JSON.stringify({ id, rawId: id, type, response: { ...parts, transports: response.getTransports?.() } });
  };

  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    button.disabled = true;
    complain();
    try {
      const options = form.dataset.options ? JSON.parse(form.dataset.options) : await fetchOptions();
      if (!options.challenge) return complain("failed", options.detail);
      form.elements.answer.value = inJson(await (options.user ? create : use)(options));
      form.elements.challenge.value = options.challenge;
      form.submit();
    } catch (error) {
      complain({ InvalidStateError: "known", SecurityError: "elsewhere" }[error.name] ?? "failed");
    } finally {
      button.disabled = false;
    }
  });

  button.hidden = !window.PublicKeyCredential;
  form.querySelector("[data-unsupported]")?.toggleAttribute("hidden", !button.hidden);
}
