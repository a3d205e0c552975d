/** The index of the first item that passes `test`, in a list where all later ones pass it too. Its length if none does. */
export function firstIndex<Item>(list: readonly Item[], test: (item: Item) => boolean): number {
  let low = 0;
  for (let high = list.length; low < high; ) {
    const middle = (low + high) >>> 1;
    if (test(list[middle] as Item)) high = middle;
    else low = middle + 1;
  }
  return low;
}
