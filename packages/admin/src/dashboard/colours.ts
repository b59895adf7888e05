/** The first ones stay apart for the common kinds of colour blindness. */
const FIRST = ['#2f7ed8', '#e69f00', '#1a9e77', '#cc79a7', '#7b5cd6', '#56b4e9', '#8c6d31', '#7f8c99'];
const GOLDEN_ANGLE = 137.5;

export function colourAt(index: number): string {
  return FIRST[index] ?? `hsl(${Math.round(index * GOLDEN_ANGLE) % 360} 55% ${40 + (index % 3) * 10}%)`;
}
