//! Panics in a worker, after one that is caught. With an argument, only the caught one happens.

#[inline(never)]
fn withdraw(balance: u32, amount: u32) -> u32 {
    assert!(amount <= balance, "overdrawn"); /* mark: panic */
    balance - amount
}

fn main() {
    let amount = 40 / std::env::args().count() as u32;
    let caught = std::panic::catch_unwind(|| panic!("on purpose")); /* mark: caught */
    assert!(caught.is_err());
    let worker = std::thread::spawn(move || withdraw(30, amount));
    println!("{}", worker.join().unwrap()); /* mark: join */
}
