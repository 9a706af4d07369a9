// The bearer token for a guarded node. It is kept until the tab is closed.

const TOKEN_ITEM = 'hammerhead-token';

/** The header that carries the token, if one has been entered. */
export function authorization() {
  const token = sessionStorage.getItem(TOKEN_ITEM);
  return new Headers(token ? { Authorization: `Bearer ${token}` } : {});
}

/** @param {number} status */
export function isDenial(status) {
  return status === 401 || status === 403;
}

/** @param {HTMLElement} form */
export function enableTokenEntry(form) {
  const input = form.querySelector('input');
  if (!input) throw new Error('The form lacks a part.');
  form.addEventListener('submit', (event) => {
    event.preventDefault();
    sessionStorage.setItem(TOKEN_ITEM, input.value.trim());
    [input.value, form.hidden] = ['', true];
  });
}
