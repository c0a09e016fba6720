//! Against spin 0.9.7: one initialisation fails while another thread waits for it (RUSTSEC-2023-0031).

static NAME: spin::Once<&str> = spin::Once::new();

fn main() {
    let failing = std::thread::spawn(|| NAME.try_call_once(|| Err(())).is_ok());
    assert_eq!(*NAME.call_once(|| "ready"), "ready");
    failing.join().unwrap();
}
