"""The cache drops what was least recently used."""

from concurrent.futures import ThreadPoolExecutor

from runrecon.lru import LruCache


def test_reading_and_replacing_both_count_as_use():
    evicted = []
    cache = LruCache(2, on_evict=evicted.append)
    cache.put("a", 0)
    cache.put("b", 2)
    assert cache.get("a") == 0
    cache.put("c", 3)
    cache.put("a", 1)
    cache.put("d", 4)
    assert evicted == [2, 3]
    assert [cache.get(key) for key in "abcd"] == [1, None, None, 4]
    cache.clear()
    assert len(cache) == 0


def test_threads_lose_no_entry():
    evicted = []
    cache = LruCache(5, on_evict=evicted.append)

    def use(number):
        cache.put(number, number)
        cache.get(number - 3)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(use, range(2000)))
    kept = [number for number in range(2000) if cache.get(number) is not None]
    assert len(kept) == 5 and sorted(evicted + kept) == list(range(2000))
