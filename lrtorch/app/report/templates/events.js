
for (const button of document.querySelectorAll("button[data-video]")) {
  button.onclick = () => {
    const player = byId("player");
    const { video, start, end } = button.dataset;
    player.hidden = false;
    player.src = `${video}#t=${start},${Number(end) + 0.5}`;
    player.scrollIntoView({ block: "nearest" });
    player.play().catch(() => {}); // a second click interrupts the first
  };
}
