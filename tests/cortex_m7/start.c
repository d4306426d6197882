/* Starts a program on QEMU's mps2-an500 board, a bare Cortex-M7. It prints by semihosting. */

#include <stdint.h>

extern void _start(void);

static void reset(void)
{
    *(volatile uint32_t *)0xE000ED88u |= 0xFu << 20; /* This turns the floating-point unit on. */
    __asm__ volatile("dsb\n isb");
    _start();
}

/* The processor reads its first stack pointer and the address of its first code from here. */
__attribute__((section(".vectors"), used)) static const struct {
    uint32_t stack;
    void (*reset)(void);
} vectors = {0x20400000u, reset};
