"""The HTML around the page. It works without the server, so it is what says that the server is gone."""

from typing import Any

from bokeh.document import Document
from bokeh.models import CustomJS

HEARD = "connection.heard()"
"""JavaScript for the server to have run every few seconds."""

_TEMPLATE: Any = """
{% block postamble %}
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<style>
  html, body { height: auto; background: #eef1f5; }
  body { padding: 10px min(14px, 1vw); }
  #disconnected { position: sticky; top: 0; z-index: 100; margin: 5px; padding: 9px 14px; border-radius: 8px;
                  font: 14px system-ui, sans-serif; color: white; background: #b42318; }
  #disconnected:not([hidden]) ~ [data-root-id] > * { opacity: 0.5; --unless-disconnected: none; }
</style>
<script>
  const connection = {
    silenceMs: 6000,
    show(gone) { document.getElementById("disconnected").hidden = !gone },
    heard() {
      this.show(false)
      clearTimeout(this.timer)
      this.timer = setTimeout(() => this.show(true), this.silenceMs)
    },
    // A new server knows nothing of this page, so the page is loaded anew.
    lost() {
      this.show(true)
      const retry = () => setTimeout(() => this.lost(), 500)
      fetch("static/js/bokeh.min.js", {method: "HEAD", cache: "no-store"})
        .then(answer => answer.ok ? location.reload() : retry(), retry)
    },
  }
</script>
{% endblock %}
{% block contents %}
<div id="disconnected" role="alert" hidden>
  <b>Disconnected.</b> <code>risflow dashboard</code> does not answer, so these values are old.
  The page goes on when it is back.
</div>
{{ super() }}
{% endblock %}
"""


def enclose(document: Document) -> None:
    """Give the document this HTML, in place of Bokeh's own way to reconnect."""
    document.title, document.template = "risflow", _TEMPLATE
    document.config.update(reconnect_session=False, notify_connection_status=False)
    document.js_on_event("connection_lost", CustomJS(code="connection.lost()"))
