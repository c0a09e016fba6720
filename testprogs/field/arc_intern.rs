//! Against internment 0.3.12: a value is interned while its last copy is dropped (RUSTSEC-2020-0017).

use internment::ArcIntern;

fn main() {
    let intern_twice = || {
        for _ in 0..2 {
            assert_eq!(*ArcIntern::new(String::from("shared")), "shared");
        }
    };
    for thread in [(); 2].map(|()| std::thread::spawn(intern_twice)) {
        thread.join().unwrap();
    }
}
