//! The timeline, in headless Chromium.

use crate::support::*;

/// Loads a page, presses keys, and returns what a reader then sees.
fn view(dir: &Dir, keys: &[&str], dark: bool) -> serde_json::Value {
    let probe = format!(
        "<script>for (const key of {keys:?}) document.dispatchEvent(new KeyboardEvent('keydown', {{key}}));
        const pixels = lanes.getContext('2d').getImageData(0, 0, lanes.width, lanes.height).data;
        const seen = {{text: document.body.innerText, title: document.title, images: document.images.length,
            page: getComputedStyle(document.body).backgroundColor, colours: new Set(new Uint32Array(pixels.buffer)).size}};
        document.body.textContent = 'SEEN' + encodeURIComponent(JSON.stringify(seen)) + 'SEEN';</script>"
    );
    dir.write("probed.html", dir.text("page.html") + &probe);
    let sandbox = if nix::unistd::geteuid().is_root() { "--no-sandbox" } else { "" };
    let scheme = u8::from(!dark);
    let dumped = dir.shell(&format!(
        "$(command -v chromium || command -v chromium-browser || command -v google-chrome || echo chromium) --headless {sandbox} --disable-gpu --disable-quic --no-first-run \
        --disable-background-networking --disable-component-update --disable-sync --user-data-dir=\"$PWD/profile\" --window-size=1200,800 \
        --blink-settings=preferredColorScheme={scheme} --dump-dom \"file://$PWD/probed.html\" | grep -o 'SEEN%7B.*SEEN' | sed 's/SEEN//g; s/%/\\\\x/g' | {{ read -r seen; printf %b \"$seen\"; }}"
    ));
    serde_json::from_str(&dumped.out)
        .unwrap_or_else(|_| panic!("the page did not run: {}", dumped.err))
}

#[track_caller]
fn shows(seen: &serde_json::Value, pieces: &[&str]) {
    let text = seen["text"].as_str().unwrap();
    assert!(
        pieces.iter().all(|piece| text.contains(piece)) && seen["colours"].as_u64() > Some(4),
        "{pieces:?} in {seen:#}"
    );
}

#[test]
fn a_failure_is_shown_with_its_pair_or_its_cycle_in_light_and_dark() {
    let dir = Dir::new();
    dir.run(&format!("explore --html page.html -- {}", build("core/bank.c", ""))).expect(1);
    let (light, dark) = (view(&dir, &[], false), view(&dir, &["End"], true));
    shows(
        &light,
        &[
            "SIGABRT",
            "is preempted",
            "The order that decides it",
            "reads `balance`",
            "holding no lock",
            "This is a lost update",
            "int seen = balance;",
            "Assertion",
        ],
    );
    shows(&dark, &["Woken by thread", "ends the program"]);
    assert_eq!([&light["page"], &dark["page"]], ["rgb(255, 255, 255)", "rgb(20, 23, 28)"]);

    dir.run(&format!("explore --html page.html -- {}", build("bugs/wrong_lock.c", ""))).expect(1);
    shows(
        &view(&dir, &[], false),
        &[
            "holding `total_lock`",
            "holding `log_lock`",
            "from wrong_lock.c:7 (deposit)",
            "It is a data race",
        ],
    );

    dir.run(&format!("record -- {}", build("behaviour/deadlock_order.c", ""))).expect(124);
    dir.run("show so.bin --html page.html").expect(0);
    shows(
        &view(&dir, &[], false),
        &["The cycle of locks", "pthread_mutex_lock(accounts[1].lock), waiting for thread 3"],
    );
}

#[test]
fn a_hundred_threads_and_a_hundred_thousand_switches_work_by_keyboard() {
    let (dir, program) = (Dir::new(), build("core/ping_pong.c", ""));
    dir.run(&format!("record --seed 1 -- {program} 100000 100")).expect(0);
    dir.run(&format!("show so.bin --program {program} --html page.html")).expect(0);
    let slices = dir.show("so.bin")["switches"].as_u64().unwrap() + 1;
    assert!(slices > 100_000 && dir.bytes("page.html").len() < 4 << 20);
    shows(
        &view(&dir, &["End", "-", "-", "ArrowLeft", "ArrowLeft"], false),
        &[&format!("Slice {} of {slices}", slices - 2)],
    );
    shows(&view(&dir, &["End", "PageUp", "PageUp", "P"], true), &["is preempted"]);
}

#[test]
fn the_programs_text_stays_text() {
    let (dir, markup) = (Dir::new(), "</script><img src=x onerror=document.title=1><!--");
    let source = std::fs::read_to_string(project("testprogs/core/bank.c")).unwrap();
    dir.write(
        "<b>.c",
        source
            .replace("int seen = balance;", &format!("int seen = balance; // {markup}"))
            .replace("balance %d", &format!("{markup}\\033[2J %d")),
    );
    compile(&dir.path("<b>.c"), "", &dir.path("bank"));
    let mut explore = dir.command("explore --html page.html -- ./bank");
    explore.arg(markup);
    finish(explore, b"").expect(1).never_says("\x1b");
    let seen = view(&dir, &[], false);
    shows(&seen, &[&format!("// {markup}"), "<b>.c:", &format!("./bank '{markup}'")]);
    assert!(seen["images"] == 0 && seen["title"].as_str().unwrap().ends_with("prep-gdb"));
    assert!(!dir.text("page.html").contains("://"));
}
